# The simplest epidemic. Copy this file to start a model of your own, and run
# `nlpepi check FILE` to see the equations that it stands for.
format: 1
title: SIR with a transmission rate that varies in time

compartments:
  S: susceptible
  I: infectious
  R: recovered or dead
population: N                     # the compartments always sum to this

parameters:
  N: {about: population size}     # no value and no guess: give it with --set N=...
  infectious: {value: 7, about: mean days infectious}     # a value: fixed
  rho: {value: 1, about: share of infections that are reported}
  I0: {guess: 10, bounds: [0, .inf], about: infectious at the start}      # a guess: estimated
  beta:
    about: transmission rate per day
    guess: 0.3
    bounds: [0, .inf]
    varies: spline                # estimated as a smooth function of time

flows:                            # a rate is per day, and per person in `from`
  infection: {from: S, to: I, rate: beta * I / N, infects: true}      # Re follows from `infects`
  recovery: {from: I, to: R, rate: 1 / infectious}

initial: {S: rest, I: I0}         # the others start at 0

observe:                          # only those that have data are fitted
  cases: {count: infection, reporting: rho}     # a count adds up over each reporting period
  total: {level: I + R, reporting: rho}         # a level is read at an instant
  active: {level: I, reporting: rho}
