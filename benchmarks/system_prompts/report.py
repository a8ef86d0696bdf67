"""The tables, from the raw figures."""

from benchmarks.cells import Figures, table


def tables(results: Figures) -> dict[str, str]:
    wins, costs, replies = [], [], []
    for task, found in results.items():
        run, tuned = found["run"], found["run"]["held_out"]
        [told] = tuned["system_prompts"]
        wins.append([task, *map(_win_rate, (tuned, told["against_base"], told["adapter_against_it"]))])
        costs.append(
            [
                task,
                f"{found['choice']['judge_calls']} + {run['judge_calls']}",
                f"{tuned['kl']:.1f} / {told['kl']:.1f}",
                f"{tuned['length']['base']:.0f} / {tuned['length']['tuned']:.0f} / {told['length']:.0f}",
                f"{found['base']['accuracy']:.0%} / {found['tuned']['accuracy']:.0%}",
            ]
        )
        row = run["first_replies"][0]
        replies.append([task, *map(_as_cell, (row["prompt"], row["base"], *row["instructed"], row["tuned"]))])
    against = ["Adapter against base", "System prompt against base", "Adapter against system prompt"]
    sizes = ["KL: adapter / system prompt", "Tokens: base / adapter / system prompt", "Right answers: base / adapter"]
    return {
        "wins": table(["Preference", *against], wins),
        "costs": table(["Preference", "Judge calls: choosing + tuning", *sizes], costs),
        "replies": table(["Preference", "Prompt", "Base", "System prompt", "Adapter"], replies),
    }


def _win_rate(figures: Figures) -> str:
    low, high = figures["win_rate_interval"]
    return f"**{figures['win_rate']:.2f}** ({low:.2f} to {high:.2f})"


def _as_cell(text: str, most_characters: int = 240) -> str:
    line = " ".join(text.split()).replace("|", "\\|")
    return line if len(line) <= most_characters else f"{line[:most_characters].rpartition(' ')[0]} […]"
