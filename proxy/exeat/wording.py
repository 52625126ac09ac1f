"""Text for people to read. Agents and policies chose much of it, so none of it may act as a control."""

from decimal import ROUND_HALF_UP, Context, Decimal, localcontext

_CENT = Decimal("0.01")
_TWO_FIGURES = Context(prec=2, rounding=ROUND_HALF_UP)


def printable(text: str) -> str:
    """Spells out escapes, line breaks, direction overrides and whatever else is not visible text."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def counted(number: int, noun: str = "record") -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def dollars(amount: Decimal | str) -> str:
    """In cents, or to two significant figures below a cent. An exact price such as $0.015 keeps its third place."""
    amount = Decimal(amount)
    if 0 < amount < _CENT:
        return f"${amount.normalize(_TWO_FIGURES):f}"
    places = 3 if amount < 1 and amount % _CENT and not amount % (_CENT / 10) else 2
    with localcontext(rounding=ROUND_HALF_UP):
        return f"${amount:,.{places}f}"
