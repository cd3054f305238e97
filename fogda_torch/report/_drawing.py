"""What the figures share."""

import io

from matplotlib.figure import Figure


def literal(text: str) -> str:
    """Matplotlib would read the text between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
