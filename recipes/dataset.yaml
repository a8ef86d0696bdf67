# accelerate launch scripts/tune_adapter.py --config recipes/dataset.yaml --data.path YOUR_PAIRS
#
# Tunes on a file of chosen and rejected replies, with no judge. The sample file only shows the layout.
model: openai-community/gpt2
data: {path: demo/pairs.jsonl}
feedback: dataset
budget: {comparisons: 3000}  # The most pairs that are used.
output_dir: runs/dataset
