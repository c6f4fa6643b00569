# Every key and form of format 1. Each later version must load this file to the same model, so add
# to it and never change it.
format: 1
name: every_key
title: Fièvre in two towns

strata:
  town: [north, south]
matrices:
  commuting: [[0.9, 0.1], [0.25, 0.75]]
  returning: {transpose: commuting}
  moving: {north: [0, 0.002], south: {north: 0.001, south: 0}}

compartments:
  S: susceptible
  E: latent
  I: infectious
  R: recovered
population: size
infected: [E, I]
unstratified: []

parameters:
  N: {about: population size}
  share: [0.6, 0.4]
  size: share * N
  latent: 4
  infectious: {value: {north: 5, south: 6}, about: mean days}
  mu: 1e-4
  lag: {value: 3, prior: "normal(mean=3, sd=1)"}
  season: 1 + 0.1 * cos(2 * pi * t / 365)
  I0: {guess: 10, bounds: [0, .inf]}
  rho: {by: town, prior: "beta(mean=0.3, sd=0.1)"}
  rho_south: 0.5
  lambda: {prior: "lognormal(median=0.01, sigma=0.2)"}
  gamma: {prior: "gamma(mean=1, sd=0.1)"}
  β: {guess: 0.4, bounds: [0, .inf], varies: spline}
  care: {guess: 0.1, varies: spline(every=7), scale: logit}
  trend: {guess: 1, varies: legendre(3), scale: log}
  policy: {guess: 1, varies: "steps(2020-03-22, 2020-06-01)", scale: linear}
  imports: {guess: [0.5, 0], bounds: [0, 10], varies: pointwise}

define:
  prevalence: returning(I) / returning(size)
  force: β * season * trend * policy * commuting(prevalence)

flows:
  infection: {from: S, to: E, rate: force, infects: true}
  importation: {from: S, to: E, total: imports * tanh(S / 100)}
  onset: {from: E, to: I, rate: gamma / latent}
  recovery: {from: I, to: R, rate: infectious ^ -1}
  waning: {from: R, to: S, rate: exp(log(lambda)) * sqrt(1 + sin(0 * t) ** 2)}
  removal: {from: S, to: S, across: moving, rate: 1}
  death: {from: R, rate: mu}
  birth: {to: S, total: death}

initial: {S: rest, E: I / 2, I_north: I0}

observe:
  cases: {count: onset, reporting: rho, delay: "gamma(mean=lag, sd=2)", weekday: auto}
  admissions:
    count: care * sum(onset)
    delay: [0.2, 0.5, 0.3]
    noise: poisson
    weekday: true
  clinic: {count: sum(recovery), delay: "lognormal(median=2, sigma=0.5)", noise: negbin(size=20)}
  ill: {level: I_north + I_south, noise: normal(sd=5), weekday: false}
  sewage: {level: sum(infection), noise: lognormal(sigma=0.3)}
