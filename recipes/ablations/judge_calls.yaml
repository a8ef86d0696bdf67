# accelerate launch scripts/ablate.py --config recipes/ablations/judge_calls.yaml --model MY_SMALL_MODEL
#
# Whole runs of verdict-tr, the paper's method and signSGD: held-out win rate at equal KL, against judge calls.
# It makes over 200 runs, so give it a small model.
recipe: ../demo.yaml
overrides: {max_kl: 5, generation.max_new_tokens: 16}
judges:
  classifier: {kind: reward_model, model: distilbert/distilbert-base-uncased-finetuned-sst-2-english, include_prompt: false}
  word list: {kind: function, function: demo/rewards.py:score}
judge_calls: [64, 512]
dims: [8]
seeds: [0, 1, 2]
methods:
  - {method: verdict-tr}
  - {method: policy-gradient-sign-sgd, label: "signSGD, policy gradient", grid: {rate: [0.003, 0.03, 0.3, 3.0, 30.0]}}
  - {method: posterior-tr, label: "posterior-tr, replay"}
  - {method: comparison-tr, label: "ComparisonTR, replay", options: {radius: 3.0}, overrides: &paper {budget.comparisons: 6000, replay.rounds: 2}}
  - {method: comparison-tr, label: "ComparisonTR without Hessian, replay", options: {radius: 3.0, curvature: false}, overrides: *paper}
  - {method: sign-sgd, label: "signSGD, replay", grid: {rate: [0.003, 0.03, 0.3, 3.0, 30.0]}}
  - {method: zo-sign-sgd, label: "ZO-signSGD, replay", grid: {rate: [0.03, 0.3, 3.0, 30.0]}}
  - {method: posterior-tr, label: "posterior-tr, verdicts", overrides: &duel {feedback: duel}}
  - {method: comparison-tr, label: "ComparisonTR, verdicts", options: {radius: 3.0, precision: 0.5}, overrides: {feedback: duel, adapter.dim: 2}}
  - {method: sign-sgd, label: "signSGD, verdicts", grid: {rate: [0.1, 1.0, 10.0, 100.0]}, overrides: *duel}
  - {method: zo-sign-sgd, label: "ZO-signSGD, verdicts", options: {directions: 8}, grid: {rate: [0.01, 0.1, 1.0, 10.0]}, overrides: *duel}
output_dir: runs/ablations/judge_calls
