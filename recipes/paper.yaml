# accelerate launch scripts/tune_adapter.py --config recipes/paper.yaml
#
# ComparisonTR with the paper's own estimators (ComparisonGE, ComparisonHE and ComparisonRatio) and its fixed radius
# √(epsilon / hessian_lipschitz), here 1. A step costs about 4,000 comparisons, even for these four numbers.
model: openai-community/gpt2
data: {path: demo/openings.txt, held_out: 64}
judge: {kind: function, function: demo/rewards.py:score}
adapter: {kind: steer, dim: 4}
replay: {rounds: 1}
optimizer: {method: comparison-tr, hessian: paper, epsilon: 0.001, hessian_lipschitz: 0.001}
generation: {max_new_tokens: 16, temperature: 0.7}
budget: {judge_calls: 256, comparisons: 20000}
output_dir: runs/paper
