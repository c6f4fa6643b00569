# An infection with a latent period. Any parameter's entry can be replaced without editing
# this file: --set latent=3, or --set 'beta={guess: 0.3, varies: legendre(10)}'.
format: 1
title: SEIR with a transmission rate that varies in time

compartments:
  S: susceptible
  E: infected, not yet infectious
  I: infectious
  R: recovered or dead
population: N

parameters:
  N: {about: population size}     # give it with --set N=...
  latent: {value: 4, about: mean days from infection to onset}
  infectious: {value: 4, about: mean days infectious}
  # Cases alone hardly determine the reporting rate. To carry its uncertainty, give it a prior:
  #   rho: {prior: "lognormal(median=0.3, sigma=0.2)"}
  rho: {value: 1, about: share of onsets that are reported}
  I0: {guess: 10, bounds: [0, .inf], about: infectious at the start}
  E0_ratio:
    about: latent for each infectious at the start
    prior: lognormal(median=1, sigma=1)         # a prior: estimated, and held near it
  beta: {guess: 0.3, bounds: [0, .inf], varies: spline, about: transmission rate per day}

define:                           # names for parts of expressions
  force: beta * I / N

flows:
  infection: {from: S, to: E, rate: force, infects: true}
  onset: {from: E, to: I, rate: 1 / latent}
  recovery: {from: I, to: R, rate: 1 / infectious}

initial: {S: rest, E: E0_ratio * I0, I: I0}

observe:
  # If reports lag behind onsets, add the delay. Inside braces, a comma needs quotes:
  #   cases: {count: onset, reporting: rho, delay: "gamma(mean=3, sd=2)"}
  cases: {count: onset, reporting: rho}
