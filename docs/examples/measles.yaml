# Round figures for England and Wales around 1950.
format: 1
title: Measles before vaccination
compartments: [S, E, I, R]
parameters:
  N: {value: 44e6, about: population size}
  births: {value: 1900, about: births per day}
  latent: {value: 8, about: mean days from infection to onset}
  infectious: {value: 5, about: mean days infectious}
  susceptible: {guess: 0.06, bounds: [0, 1], about: share susceptible at the start}
  rho:
    # Nearly every child caught measles, so this is the notifications over the births.
    about: share of cases that are notified
    prior: lognormal(median=0.64, sigma=0.03)
  I0: {guess: 5000, bounds: [0, .inf], about: infectious at the start}
  beta:
    about: transmission rate per day
    prior: lognormal(median=3.4, sigma=0.2)     # on its average: an R0 near 17
    varies: spline(every=14)
flows:
  birth: {to: S, total: births}
  infection: {from: S, to: E, rate: beta * I / N, infects: true}
  onset: {from: E, to: I, rate: 1 / latent}
  recovery: {from: I, to: R, rate: 1 / infectious}
  death: {from: R, total: births}
initial: {S: susceptible * N, E: I0 * latent / infectious, I: I0, R: (1 - susceptible) * N}
observe:
  cases: {count: onset, reporting: rho}
