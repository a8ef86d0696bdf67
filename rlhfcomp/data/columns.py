"""What a column's name says about its role."""

from collections.abc import Iterable

from rlhfcomp.data.raw import column_key
from rlhfcomp.data.settings import Columns
from rlhfcomp.errors import UserError, suggest

_REPLY_WORDS = ("response", "output", "reply", "answer", "completion", "summary")

# Within a role, the earlier name wins.
_KNOWN = {
    "prompt": ("prompt", "prompts", "instruction", "question", "query", "messages", "conversations", "conversation"),
    "turns": ("turns",),
    "input": ("input",),
    "instances": ("instances",),
    "history": ("history",),
    "text": ("text",),
    "system": ("system", "systemprompt"),
    "chosen": ("chosen", "preferredoutput", "chosenresponse", "responsechosen", "preferred"),
    "rejected": ("rejected", "nonpreferredoutput", "rejectedresponse", "responserejected", "nonpreferred"),
    "label": ("label", "winner", "preference", "betterresponseid", "better", "choice", "labels"),
}
_TWO_REPLIES = [(word + a, word + b) for a, b in ("01", "12", "ab") for word in _REPLY_WORDS]
_ROLES = {name: role for role, names in _KNOWN.items() for name in names}
_ROLES |= {name: "reply" for pair in _TWO_REPLIES for name in pair}


class ColumnNames:
    def __init__(self, mapping: Columns) -> None:
        self._given: dict[str, str] = mapping.model_dump(exclude_none=True)
        self._roles = _ROLES | {column_key(name): role for role, name in self._given.items()}

    def role_of(self, name: object) -> str | None:
        return self._roles.get(column_key(name))

    def usual(self, role: str) -> str:
        return self._given.get(role, role)

    def assign(self, names: Iterable[str], place: str) -> dict[str, str]:
        """For each role that these columns fill, the column's name."""
        keyed: dict[str, str] = {}
        for name in names:
            if self.role_of(name) and column_key(name) in keyed:
                raise UserError(f"{place} has both '{keyed[column_key(name)]}' and '{name}'. Rename one of them.")
            keyed[column_key(name)] = name
        found = {}
        for role, name in self._given.items():
            if column_key(name) not in keyed:
                hint = suggest(name, map(str, names))
                raise UserError(f"{place} has no column '{name}', which data.columns.{role} names. {hint}")
            found[role] = keyed[column_key(name)]
        free = {key: name for key, name in keyed.items() if name not in found.values()}
        for role, known in _KNOWN.items():
            if role not in found and (key := next((key for key in known if key in free), None)):
                found[role] = free[key]
        if pair := next((pair for pair in _TWO_REPLIES if set(pair) <= free.keys()), None):
            found = {"first": free[pair[0]], "second": free[pair[1]]} | found
        if "first" in self._given:
            found = {role: name for role, name in found.items() if role not in ("chosen", "rejected")}
        return found
