# accelerate launch scripts/ablate.py --config recipes/ablations/quick.yaml
#
# A first look at posterior-tr against signSGD on GPT-2. One seed and 24 prompts are too few to rank them.
recipe: ../demo.yaml
overrides: {budget.judge_calls: 128, data.held_out: 24, generation.max_new_tokens: 16}
dims: [32]
budgets: [640]
seeds: [0]
methods:
  - {method: posterior-tr}
  - {method: sign-sgd, options: {rate: 0.6, shrink: 0.85}}
  - {method: zo-sign-sgd, options: {rate: 1.0, decay: 0.7}}
output_dir: runs/ablations/quick
