"""HTML and SVG as a tree. A string is only ever a text node or an attribute's value, so none can become markup."""

from xml.etree.ElementTree import Element

from exeat.wording import printable

type Child = Element | str | None


def tag(name: str, /, *children: Child, **attributes: object) -> Element:
    """`class_` is written `class`, and `aria_label` as `aria-label`. Characters that are not visible are spelt out."""
    element = Element(name, {key.rstrip("_").replace("_", "-"): str(value) for key, value in attributes.items()})
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + printable(child)
        elif child:
            element.text = (element.text or "") + printable(child)
    return element


def verbatim(name: str, text: str) -> Element:
    """Keeps line breaks. For our own style sheet, and for signed notes, which hold only printable text."""
    element = Element(name)
    element.text = text
    return element
