"""What an ablation runs. This file imports no torch, so that `--help` is quick."""

from itertools import product
from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from rlhfcomp.config.settings import Location, Settings


class Entrant(Settings):
    method: str
    label: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    """Options to choose from, on the tuning seeds."""
    whiten: bool = True
    """False tunes a recipe's adapter in plain weight coordinates."""

    @property
    def name(self) -> str:
        return self.label or self.method

    def settings(self) -> list[dict[str, Any]]:
        return [self.options | dict(zip(self.grid, values, strict=True)) for values in product(*self.grid.values())]


class Study(Settings):
    methods: list[Entrant] = Field(min_length=1)
    """Each has a method, and may have a label, options, a grid of options, and whiten. Ratios are to the first."""
    functions: list[str] = Field(default_factory=list)
    """Test functions: bbob-1 to bbob-24, rosenbrock, ellipsoid-C or log-bowl-C, with a condition number C."""
    recipe: Location | None = None
    """A tuning recipe, whose adapter the methods tune."""
    model: Location | None = None
    """Replaces that recipe's model."""
    overrides: dict[str, Any] = Field(default_factory=dict)
    """Other keys of that recipe to replace."""
    dims: list[PositiveInt] = Field(default=[16], min_length=1)
    """The dimensions of the functions, and the sizes of the adapter."""
    noise: list[NonNegativeFloat] = Field(default=[0.0], min_length=1)
    """Bradley–Terry temperatures, in units of a function's first gap. 0 is exact."""
    budgets: list[PositiveInt] = Field(default=[2000], min_length=1)
    """Comparisons for each run."""
    budgets_per_n_squared: bool = False
    """Multiply each budget by n²."""
    target: float | None = Field(default=None, gt=0, lt=1)
    """A run on a function ends when only this share of the first gap is left."""
    seeds: list[NonNegativeInt] = Field(default=[0, 1, 2, 3, 4], min_length=1)
    """The instances that are reported."""
    tuning_seeds: list[NonNegativeInt] = Field(default=[100], min_length=1)
    """Other instances, on which each grid's best setting is chosen for each problem."""
    output_dir: str = "runs/ablation"
    """Runs that are already there are not repeated."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.functions and not self.recipe:
            raise ValueError("There is nothing to run on. Give functions, a recipe, or both.")
        if len({entrant.name for entrant in self.methods}) < len(self.methods):
            raise ValueError("Two methods have the same name. Give each a label.")
        if set(self.seeds) & set(self.tuning_seeds):
            raise ValueError("seeds and tuning_seeds overlap, which would flatter the grids. Keep them apart.")
        return self
