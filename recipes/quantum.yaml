# accelerate launch scripts/tune_adapter.py --config recipes/quantum.yaml
#
# ComparisonTR on the simulated quantum oracle, with a small adapter of GPT-2. The budget counts the
# comparisons that the simulation makes, which are more than the classical method needs.
model: openai-community/gpt2
data: {path: demo/openings.txt, held_out: 64}
judge: {kind: function, function: demo/rewards.py:score}
adapter: {kind: steer, dim: 12}
replay: {rounds: 1}
optimizer: {method: comparison-tr, gradient: quantum, radius: 3.0, precision: 0.05}
generation: {max_new_tokens: 16, temperature: 0.7}
budget: {judge_calls: 256, comparisons: 20000}
output_dir: runs/quantum
