# The seir model in five age groups. The shares, the activity and the mixing matrix are MADE UP, to
# show the format: replace them with a census and a contact survey before you draw any conclusion.
# With --set activity=1 the groups are alike, and their sums follow the seir model.
format: 1
title: SEIR in five age groups, with made-up mixing

strata:                           # each compartment exists in each group: S_0_14 ... S_70plus
  age: [0-14, 15-29, 30-49, 50-69, 70+]
matrices:
  # Each row says how one group's contacts are shared among the groups. Made up: 40 % are within
  # the group, and the rest go by the groups' size and activity. The path starts from this file.
  mixing: age_mixing.csv

compartments:
  S: susceptible
  E: infected, not yet infectious
  I: infectious
  R: recovered or dead
population: size                  # of each group

parameters:
  N: {about: population size}     # give it with --set N=...
  # A list has a value for each group. Set them all with --set 'activity=[1, 1, 1, 1, 0.5]',
  # or one with --set activity_70plus=0.3.
  share: {value: [0.2, 0.2, 0.25, 0.25, 0.1], about: share of the population}
  activity: {value: [1.2, 1.3, 1, 0.8, 0.5], about: contacts relative to the average}
  size: {value: share * N, about: people}       # by group, because `share` is
  latent: {value: 4, about: mean days from infection to onset}
  infectious: {value: 4, about: mean days infectious}
  # To estimate a parameter for each group: {by: age, guess: 0.5, bounds: [0, 1]}
  rho: {value: 1, about: share of onsets that are reported}
  I0: {guess: 10, bounds: [0, .inf], about: infectious at the start}
  E0_ratio:
    about: latent for each infectious at the start
    prior: lognormal(median=1, sigma=1)
  beta: {guess: 0.3, bounds: [0, .inf], varies: spline, about: transmission rate per day}

define:
  prevalence: I / size
  force: beta * activity * mixing(prevalence)   # a matrix weights and adds the groups' values

flows:
  infection: {from: S, to: E, rate: force, infects: true}
  onset: {from: E, to: I, rate: 1 / latent}
  recovery: {from: I, to: R, rate: 1 / infectious}

initial: {S: rest, E: E0_ratio * I0 * share, I: I0 * share}

observe:                          # give data for the groups or for their sum, but not for both
  cases: {count: onset, reporting: rho}         # cases_0_14 ... cases_70plus
  all_cases: {count: sum(cases)}
