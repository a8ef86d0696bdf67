# accelerate launch scripts/ablate.py --config recipes/ablations/exact.yaml
#
# Exact answers on nine of COCO's bbob functions, against CMA-ES and signSGD.
functions: [bbob-1, bbob-2, bbob-6, bbob-8, bbob-9, bbob-10, bbob-11, bbob-12, bbob-14]
dims: [10, 20]
budgets: [200]
budgets_per_n_squared: true
target: 1.0e-6
methods:
  - {method: posterior-tr}
  - {method: cma-es, grid: {radius: [1.0, 2.5]}}
  - {method: one-plus-one-cma, grid: {radius: [1.0, 2.5]}}
  - {method: sign-sgd, options: {decay: 0}, grid: {shrink: [0.55, 0.7, 0.9, 0.97, 0.99, 0.997], rate: [2.5, 1.0, 0.2]}}
  - {method: zo-sign-sgd, options: {decay: 0, rate: 0.3}, grid: {shrink: [0.97, 0.99, 0.998, 0.9997], directions: [1, 16]}}
output_dir: runs/ablations/exact
