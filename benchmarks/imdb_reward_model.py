"""Make a sentiment reward model: an encoder such as all-MiniLM-L6-v2, with a head fitted on labelled reviews."""

import argparse
import csv
from pathlib import Path

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

_TOKENS = 96
_RIDGE = 1e-3


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("encoder", help="a BERT-like model's folder or hub id")
    parser.add_argument("reviews", type=Path, help="a TSV file with the columns Sentiment and Text")
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    with arguments.reviews.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))[:1500]
    tokenizer = AutoTokenizer.from_pretrained(arguments.encoder)
    model = AutoModelForSequenceClassification.from_pretrained(arguments.encoder, num_labels=1).eval()

    parts = []
    for start in range(0, len(rows), 32):
        texts = [row["Text"] for row in rows[start : start + 32]]
        batch = tokenizer(texts, truncation=True, max_length=_TOKENS, padding=True, return_tensors="pt")
        parts.append(model.base_model(**batch).pooler_output)
    features = torch.cat(parts).double()
    labels = torch.tensor([1.0 if row["Sentiment"] == "Positive" else -1.0 for row in rows]).double()

    fitted = len(rows) * 9 // 10
    mean = features[:fitted].mean(dim=0)
    x = features[:fitted] - mean
    gram = x.T @ x
    weight = torch.linalg.solve(gram + _RIDGE * gram.trace() * torch.eye(len(gram)), x.T @ labels[:fitted])
    model.classifier.weight.copy_(weight)
    model.classifier.bias.copy_(-mean @ weight)
    right = ((features[fitted:] - mean) @ weight * labels[fitted:] > 0).double().mean()
    print(f"The head labels {right:.0%} of {len(rows) - fitted} held-out reviews right.")
    model.save_pretrained(arguments.output)
    tokenizer.save_pretrained(arguments.output)


if __name__ == "__main__":
    main()
