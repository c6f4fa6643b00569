# A study file in format 1. Every later version must read it as it is.
format: 1
command: fit
model: sir
data: ../levels.csv
series: {total: total, active: active}
date: date
where: {area: [north, south]}
by: area
from: 2021-03-03
to: 2021-03-20
set:
  N: 1e9
  rho: {value: 0.5, about: "half, as a guess"}
method: sir-lsm
option: {window: 2, weights: [1, 2, 4], form: sr}
seed: 7
no-report: true
out: result
