# Commands whose outputs at commit bfe6ad9 are kept beside this file, each under its name.
# `again` holds options that are added only when the tests repeat a command: those that restore
# what a later default has changed on purpose.
likelihood:
  line: fit plain.yaml daily.csv
  again: --option jumps=false --option process_noise=false --option intervals=laplace
likelihood-untidy:
  line: fit delayed.yaml untidy.csv
  again: --option jumps=false --option process_noise=false --option intervals=laplace
likelihood-bootstrap:
  line: >-
    fit sir daily.csv --set N=1e6 --set rho=0.4 --set 'beta={guess: 0.3, varies: legendre(3)}' --bootstrap 8 --seed 3
  # The release's replicates held a penalty's bias twice, and its headline was for the last day.
  changed: &replicates [lower, upper, value, uncertain_from]
  again: --option jumps=false --option process_noise=false --option intervals=laplace
likelihood-strata:
  line: fit strata.yaml strata.csv
  again: --option jumps=false --option process_noise=false --option intervals=laplace
likelihood-regions:
  line: fit sir regions.csv --by area --regions areas.csv --set rho=0.4
  again: --option jumps=false --option process_noise=false --option intervals=laplace
least-squares:
  line: fit plain.yaml daily.csv --method least-squares
least-squares-cumulative:
  line: fit plain.yaml daily.csv --method least-squares --option target=cumulative --bootstrap 8 --bootstrap-draws poisson
  changed: [uncertain_from]
irpgn:
  line: fit plain.yaml daily.csv --method irpgn --bootstrap 8
  changed: *replicates
irpgn-cumulative:
  line: >-
    fit plain.yaml daily.csv --method irpgn --option target=cumulative --set 'beta={guess: 0.3, varies: legendre(4)}'
irpgn-gauss-newton:
  line: fit plain.yaml daily.csv --method irpgn --option step=gauss-newton
predictor-corrector:
  line: fit plain.yaml daily.csv --method predictor-corrector
predictor-corrector-alternating:
  line: >-
    fit plain.yaml daily.csv --method predictor-corrector --option updates=alternating --option step=gauss-newton --option iterations=4 --option terms=8 --set 'beta={guess: 0.3, varies: legendre(3)}'
anneal:
  line: fit plain.yaml daily.csv --method anneal --option paths=2 --option stride=6
sir-bvp:
  line: fit sir levels.csv --set N=1e6 --method sir-bvp
sir-lsm:
  line: fit sir levels.csv --set N=1e6 --method sir-lsm --option window=7
compare:
  line: compare plain.yaml daily.csv --variant likelihood --variant 'lines=least-squares beta.varies=legendre(3)'
  again: --option jumps=false --option process_noise=false --option intervals=laplace
profile:
  line: profile plain.yaml daily.csv --parameters rho
  again: --option jumps=false --option process_noise=false --option intervals=laplace
design:
  line: design plain.yaml --days 28 --noise 0,0.1
forecast:
  line: forecast plain.yaml daily.csv --horizon 3 --draws 200
  again: --option jumps=false --option process_noise=false --option intervals=laplace
backtest:
  line: backtest sir daily.csv --set N=1e6 --set rho=0.4 --horizon 2 --draws 200 --first-cutoff 2021-03-24 --every 2
  again: --option jumps=false --option process_noise=false --option intervals=laplace
scenario:
  line: scenario plain.yaml daily.csv --change beta=-30% --at 2021-03-20 --horizon 7 --draws 100
  again: --option jumps=false --option process_noise=false --option intervals=laplace
run:
  line: run study.yaml
  again: {option: {scheme: radau, jumps: false, process_noise: false, intervals: laplace}}
simulate:
  line: simulate delayed.yaml --days 14 --set 'beta=0.3 + 0.1 * cos(t / 5)'
simulate-noisy:
  line: simulate strata.yaml --days 14 --seed 1 --start 2021-03-01
check:
  line: check delayed.yaml
data:
  line: data weekly.csv --series cases=total --cumulative cases
