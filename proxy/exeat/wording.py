"""Text for people to read. Agents and policies chose much of it, so none of it may act as a control."""


def printable(text: str) -> str:
    """Spells out escapes, line breaks, direction overrides and whatever else is not visible text."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def counted(number: int, noun: str = "record") -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
