"""Any text as LaTeX that pdflatex can set with no package."""

import re
import unicodedata
from itertools import groupby

from anyascii import anyascii


def _commands(characters: str, names: str, form: str) -> dict[str, str]:
    return {c: form % name for c, name in zip(characters, names.split(), strict=True)}


_GREEK = _commands(
    "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi "
    "Omega",
    r"\%s",
) | _commands("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "o A B E Z H I K M N O P T X", r"\mathrm{%s}")
# The default fonts lack these letters, but every LaTeX has the T1 fonts too.
_T1 = r"{\fontencoding{T1}\selectfont%s}"
_SPELLED = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: f"${c}$" for c in "<>|"},
    **{c: f"{{{c}}}" for c in "[]*"},  # after a row's end, these would be read as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "−": "$-$",
    "–": "--",
    "′": "$'$",
    "″": "$''$",
    **_commands(
        "±×≤≥≈≠≡∼∞→←↑↓↔⇒∑∏√∂∈∩∪∅⋅∓≪≫∆",
        "pm times leq geq approx neq equiv sim infty rightarrow leftarrow uparrow downarrow "
        "leftrightarrow Rightarrow sum prod surd partial in cap cup emptyset cdot mp ll gg Delta",
        r"$\%s$",
    ),
    **_commands(
        '«»‹›„‚"ÐðÞþĐđŊŋ',
        r"\guillemotleft \guillemotright \guilsinglleft \guilsinglright \quotedblbase "
        r"\quotesinglbase \textquotedbl \DH \dh \TH \th \DJ \dj \NG \ng",
        _T1,
    ),
}
# What LaTeX reads from UTF-8 by itself, once the characters above are taken out.
_NATIVE = re.compile(r"[ -~\xa0-\xff]|(?![ĄąĘęĦħĮįĸĿŀŉŦŧŲų])[Ā-ž]|[ȘșȚț—‘’“”†‡•…‰€™]")
_ACCENTS = _commands(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0328",
    "` ' ^ ~ = u . \" r H v d c k",
    r"\%s",
)
_MATH_ACCENTS = _commands(
    "\u0300\u0301\u0302\u0303\u0304\u0308", "grave acute hat tilde bar ddot", r"\%s"
)


def escape_latex(text: str) -> str:
    """`text` as LaTeX that shows it literally.

    Scripts beyond Latin and Greek show as they are in LuaLaTeX and XeLaTeX, given a font that has
    them. pdflatex gets them in Latin letters.
    """
    text = unicodedata.normalize("NFC", printable(text))
    parts = []
    for known, run in groupby(text, lambda character: _spell(character) is not None):
        if known:
            parts += [_spell(character) or "" for character in run]
        else:
            foreign = "".join(run)
            latin = escape_latex(anyascii(foreign))
            parts.append(rf"\ifdefined\Umathchar {foreign}\else {latin}\fi{{}}")
    return "".join(parts)


def printable(text: str) -> str:
    """`text` with spaces in place of control characters and line breaks."""
    if text.isprintable():
        return text
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)


def _spell(character: str) -> str | None:
    if character in _SPELLED:
        return _SPELLED[character]
    if _NATIVE.match(character):
        return character
    form = unicodedata.decomposition(character)
    if form.startswith(("<sub>", "<super>")):
        plain = escape_latex(unicodedata.normalize("NFKC", character))
        return rf"\text{form[1 : form.index('>')]}script{{{plain}}}"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    accents = _MATH_ACCENTS if letter in _GREEK else _ACCENTS
    if not (letter in _GREEK or (letter.isascii() and letter.isalpha())) or set(marks) - set(
        accents
    ):
        return None
    spelled = _GREEK.get(letter, letter)
    for mark in marks:
        spelled = f"{accents[mark]}{{{spelled}}}"
    if letter in _GREEK:
        return f"${spelled}$"
    return _T1 % spelled if "\u0328" in marks else spelled
