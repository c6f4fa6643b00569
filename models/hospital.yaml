# Appendix A of Armstrong, Runge and Gerardin, "Identifying the measurements required to estimate
# rates of COVID-19 transmission, infection, and detection, using variational data assimilation"
# (2020), with the values of their Table 4. To simulate their outbreak of 201 days:
#   nlpepi simulate hospital --days 201 --set 'K=1.5 - 1.2 / (exp((25 - t) / 10) + 1)' \
#     --set 'd_sym=t / 201' --set 'd_sys=(t / 201)^2'
format: 1
title: COVID-19 with detection, hospital wards and critical care

compartments:
  S: susceptible
  E: exposed
  As_det: asymptomatic, detected
  As: asymptomatic, undetected
  P: presymptomatic
  Sym_det: mild symptoms, detected
  Sym: mild symptoms, undetected
  Sys_det: severe symptoms, detected
  Sys: severe symptoms, undetected
  H1_det: in hospital and will recover, detected
  H2_det: in hospital and will recover after critical care, detected
  H3_det: in hospital and will die in critical care, detected
  H1: in hospital and will recover, undetected
  H2: in hospital and will recover after critical care, undetected
  H3: in hospital and will die in critical care, undetected
  C2_det: in critical care and will recover, detected
  C3_det: in critical care and will die, detected
  C2: in critical care and will recover, undetected
  C3: in critical care and will die, undetected
  R: recovered
  D: dead
population: N

parameters:
  N: {value: 9000000, about: population size}
  f_immune: {value: 0.9, about: share of the recovered who stay immune}
  t_resuscept: {value: 1, about: days for the others to become susceptible again}
  reduced: {value: 0.5, about: relative transmission from a detected case}
  d_as: {value: 0, about: chance that an asymptomatic case is detected}
  t_incubation: {value: 5, about: days in E}
  t_sympt: {value: 5, about: days in P}
  t_Ra: {value: 10, about: days to recover without symptoms}
  t_Rm: {value: 20, about: days to recover from mild symptoms}
  t_H: {value: 5, about: days from severe symptoms to hospital}
  t_Rh: {value: 20, about: days to recover on a ward}
  t_C: {value: 5, about: days from a ward to critical care}
  t_Rc: {value: 25, about: days to recover in critical care}
  t_D: {value: 5, about: days from critical care to death}
  f_C: {value: 0.3, about: share of severe cases who recover after critical care}
  f_D: {value: 0.1, about: share of severe cases who die}
  f_H: {value: 1 - f_C - f_D, about: share of severe cases who recover on a ward}

  # The five unknowns. The guesses of the two shares are the paper's true values.
  f_sympt: {guess: 0.5, bounds: [0, 1], about: share of infections with symptoms}
  f_severe: {guess: 0.3, bounds: [0, 1], about: share of those that are severe}
  K: {guess: 0.5, bounds: [0, 3], varies: pointwise, about: transmission rate per day}
  d_sym: {guess: 0.5, bounds: [0, 1], varies: pointwise, about: detection of mild cases}
  d_sys: {guess: 0.5, bounds: [0, 1], varies: pointwise, about: detection of severe cases}

define:                           # detected patients in hospital infect nobody
  infectious: As + P + Sym + Sys + H1 + H2 + H3 + C2 + C3
  infectious_det: As_det + Sym_det + Sys_det

flows:
  infection: {from: S, to: E, rate: K * (infectious + reduced * infectious_det) / N, infects: true}
  waning: {from: R, to: S, rate: (1 - f_immune) / t_resuscept}

  onset_As_det: {from: E, to: As_det, rate: (1 - f_sympt) * d_as / t_incubation}
  onset_As: {from: E, to: As, rate: (1 - f_sympt) * (1 - d_as) / t_incubation}
  onset_P: {from: E, to: P, rate: f_sympt / t_incubation}
  onset_Sym_det: {from: P, to: Sym_det, rate: (1 - f_severe) * d_sym / t_sympt}
  onset_Sym: {from: P, to: Sym, rate: (1 - f_severe) * (1 - d_sym) / t_sympt}
  onset_Sys_det: {from: P, to: Sys_det, rate: f_severe * d_sys / t_sympt}
  onset_Sys: {from: P, to: Sys, rate: f_severe * (1 - d_sys) / t_sympt}

  admission_H1_det: {from: Sys_det, to: H1_det, rate: f_H / t_H}
  admission_H2_det: {from: Sys_det, to: H2_det, rate: f_C / t_H}
  admission_H3_det: {from: Sys_det, to: H3_det, rate: f_D / t_H}
  admission_H1: {from: Sys, to: H1, rate: f_H / t_H}
  admission_H2: {from: Sys, to: H2, rate: f_C / t_H}
  admission_H3: {from: Sys, to: H3, rate: f_D / t_H}

  transfer_C2_det: {from: H2_det, to: C2_det, rate: 1 / t_C}
  transfer_C3_det: {from: H3_det, to: C3_det, rate: 1 / t_C}
  transfer_C2: {from: H2, to: C2, rate: 1 / t_C}
  transfer_C3: {from: H3, to: C3, rate: 1 / t_C}

  recovery_As_det: {from: As_det, to: R, rate: 1 / t_Ra}
  recovery_As: {from: As, to: R, rate: 1 / t_Ra}
  recovery_Sym_det: {from: Sym_det, to: R, rate: 1 / t_Rm}
  recovery_Sym: {from: Sym, to: R, rate: 1 / t_Rm}
  recovery_H1_det: {from: H1_det, to: R, rate: 1 / t_Rh}
  recovery_H1: {from: H1, to: R, rate: 1 / t_Rh}
  recovery_C2_det: {from: C2_det, to: R, rate: 1 / t_Rc}
  recovery_C2: {from: C2, to: R, rate: 1 / t_Rc}

  death_det: {from: C3_det, to: D, rate: 1 / t_D}
  death: {from: C3, to: D, rate: 1 / t_D}

initial: {S: rest, As: 1}         # one undetected, asymptomatic case

# The paper's five measurements. For Italy, it gives 0, 60 and 40 % of the active confirmed cases
# to the first three, and 90 % of the reported recoveries to the fourth.
observe:
  asymptomatic: {level: As_det, noise: normal}
  mild: {level: Sym_det, noise: normal}
  severe: {level: Sys_det, noise: normal}
  recovered: {level: R, noise: normal}
  dead: {level: D, noise: normal}
