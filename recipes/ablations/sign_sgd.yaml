# accelerate launch scripts/ablate.py --config recipes/ablations/sign_sgd.yaml --model MY_SMALL_MODEL
#
# Against the three signSGDs on a language model, and with the adapter's whitening off.
recipe: ../demo.yaml
overrides: {budget.judge_calls: 256, data.held_out: 64, generation.max_new_tokens: 16}
dims: [64]
budgets: [1280]
seeds: [0, 1, 2]
methods:
  - {method: posterior-tr}
  - {method: sign-sgd, grid: {rate: [0.15, 0.3, 0.6, 1.2], decay: [0, 0.5, 1.0]}}
  - {method: sign-sgd, label: sign-sgd with geometric steps, options: {decay: 0}, grid: {rate: [0.3, 0.6, 1.2], shrink: [0.6, 0.7, 0.8, 0.9]}}
  - {method: zo-sign-sgd, grid: {rate: [0.3, 1.0, 3.0], decay: [0.5, 0.7, 1.0]}}
  - {method: backprop-sign-sgd, label: backprop (a reference), options: {rate: 0.3, decay: 0, shrink: 0.85}}
  - {method: posterior-tr, label: posterior-tr unwhitened, whiten: false}
output_dir: runs/ablations/sign_sgd
