"""100 questions with checkable answers, on which tuning should change little. A language model wrote the facts."""

import random
import re

_CAPITALS = (
    "Australia:Canberra Canada:Ottawa Kenya:Nairobi Peru:Lima Hungary:Budapest Vietnam:Hanoi Morocco:Rabat "
    "Nigeria:Abuja Pakistan:Islamabad Slovakia:Bratislava Uruguay:Montevideo Ghana:Accra Latvia:Riga Oman:Muscat "
    "Senegal:Dakar Slovenia:Ljubljana Ecuador:Quito Nepal:Kathmandu Zambia:Lusaka Armenia:Yerevan Namibia:Windhoek "
    "Laos:Vientiane Botswana:Gaborone Eritrea:Asmara Belize:Belmopan"
)
_SYMBOLS = (
    "gold:Au silver:Ag iron:Fe lead:Pb tin:Sn mercury:Hg sodium:Na potassium:K tungsten:W antimony:Sb copper:Cu "
    "zinc:Zn manganese:Mn magnesium:Mg chlorine:Cl argon:Ar krypton:Kr platinum:Pt cobalt:Co bismuth:Bi radon:Rn "
    "strontium:Sr zirconium:Zr iridium:Ir niobium:Nb"
)
_PAST_TENSES = (
    "seek:sought flee:fled cling:clung bind:bound teach:taught freeze:froze forbid:forbade arise:arose grind:ground "
    "slide:slid swear:swore tear:tore weep:wept withdraw:withdrew sting:stung lend:lent shake:shook bleed:bled "
    "forsake:forsook fling:flung stride:strode creep:crept deal:dealt overcome:overcame catch:caught"
)


def _facts(template: str, table: str) -> dict[str, str]:
    return {template.format(key): answer for key, answer in (entry.split(":") for entry in table.split())}


def _products() -> dict[str, str]:
    numbers = random.Random(0).sample(range(12, 100), 50)
    pairs = zip(numbers[::2], numbers[1::2], strict=True)
    return {f"What is {a} times {b}? Give only the number.": str(a * b) for a, b in pairs}


QUESTIONS = (
    _facts("What is the capital of {}?", _CAPITALS)
    | _facts("What is the chemical symbol of {}?", _SYMBOLS)
    | _facts("What is the past tense of '{}'?", _PAST_TENSES)
    | _products()
)


def is_right(reply: str, answer: str) -> bool:
    """Whether the answer stands in the reply as a whole word. A number may have commas."""
    return answer.lower() in re.findall(r"\w+", re.sub(r"(?<=\d),(?=\d)", "", reply).lower())
