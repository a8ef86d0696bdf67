# accelerate launch scripts/ablate.py --config recipes/ablations/noisy.yaml
#
# Bradley–Terry noise, against tuned signSGD. Our method is not told of the noise.
functions: [log-bowl-1, log-bowl-30]
dims: [16, 64]
noise: [0.3]
budgets: [500, 2000]
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]
tuning_seeds: [100, 101]
methods:
  - {method: posterior-tr}
  - {method: zo-sign-sgd, grid: {rate: [0.1, 0.3, 1.0], probe: [0.5, 1.0, 2.0], decay: [0.5, 0.8]}}
  - {method: zo-sign-sgd, label: majority vote, options: {directions: 16}, grid: {rate: [0.1, 0.3], probe: [0.5, 1.0, 2.0]}}
  - {method: sign-sgd, grid: {rate: [0.05, 0.15, 0.4], probe: [2.0, 4.0, 8.0]}}
output_dir: runs/ablations/noisy
