"""Where things are in a run's folder."""

from pathlib import Path

from rlhfcomp.config.validation import validate
from rlhfcomp.storage import read_record
from rlhfcomp.tuning.recipe import Recipe


class Layout:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = path / "run.json"
        self.summary = path / "summary.json"
        self.report = path / "report.html"
        self.adapter = path / "adapter"
        self.checkpoints = path / "checkpoints"
        self.verdicts = path / "verdicts"
        self.evaluation = path / "evaluation"
        self.replies = self.evaluation / "replies.jsonl"

    def recipe(self) -> Recipe:
        return validate(Recipe, read_record(self.manifest)["recipe"], source=f"the recipe in {self.manifest}")
