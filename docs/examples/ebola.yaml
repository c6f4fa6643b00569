# The two periods are round figures, for a generation interval of about 15 days.
format: 1
title: Ebola in West Africa, 2014
compartments: [S, E, I, R, D]
population: N
parameters:
  N: {about: population size}
  latent: {value: 11, about: mean days from infection to onset}
  infectious: {value: 4.5, about: mean days infectious}
  fatality: {guess: 0.5, bounds: [0, 1], about: deaths reported for each case reported}
  I0: {guess: 10, bounds: [0, .inf], about: infectious at the start}
  beta: {guess: 0.25, bounds: [0, .inf], varies: spline(every=7), about: transmission rate per day}
flows:
  infection: {from: S, to: E, rate: beta * I / N, infects: true}
  onset: {from: E, to: I, rate: 1 / latent}
  recovery: {from: I, to: R, rate: (1 - fatality) / infectious}
  death: {from: I, to: D, rate: fatality / infectious}
initial: {S: rest, E: I0 * latent / infectious, I: I0}
observe:
  cases: {count: onset, weekday: false}
  deaths: {count: death, weekday: false}
