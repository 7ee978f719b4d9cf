"""Why a board's blocks have no names. `decode` says so too, and loads no detector."""

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact
from klipsniff.dictionaries.matching import DictionaryChoice
from klipsniff.protocol.dictionary import IDENTIFY_ONLY


def explain_undecoded(choice: DictionaryChoice) -> tuple[Fact, str]:
    ids = " and ".join(f"the message id {number} at line {line}" for number, line in choice.misfits[:2])
    if len(choice.refused) == 1:
        return facts.WRONG_DICTIONARY, f"Its traffic does not fit {choice.refused[0]}{ids and f': see {ids}'}."
    if ids and not choice.refused:
        return facts.WRONG_DICTIONARY, f"{choice.source} lacks {ids}. If it is of another build, other names are wrong."
    if choice.refused:
        return facts.WRONG_DICTIONARY, f"Its traffic does not fit any of the {len(choice.refused)} dictionaries given."
    if choice.rivals:
        return facts.WRONG_DICTIONARY, f"{choice.rivals} dictionaries fit equally, but disagree ({choice.source})."
    if choice.inferred:
        return facts.NO_DICTIONARY, "The names of its messages are inferred."
    if choice.dictionary is IDENTIFY_ONLY:
        return facts.NO_DICTIONARY, ""
    return facts.WRONG_DICTIONARY, "It does not explain all the traffic."
