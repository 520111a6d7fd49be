"""Any text as ASCII LaTeX that needs no package, under pdflatex as under the Unicode engines."""

import re
import unicodedata


def _pairs(text: str) -> dict[str, str]:
    return {item[0]: item[1:] for item in text.split()}


_GREEK = _pairs(
    r"α\alpha β\beta γ\gamma δ\delta ε\varepsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda "
    r"μ\mu ν\nu ξ\xi οo π\pi ρ\rho ς\varsigma σ\sigma τ\tau υ\upsilon φ\varphi χ\chi ψ\psi "
    r"ω\omega Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Υ\Upsilon Φ\Phi Ψ\Psi Ω\Omega"
)
_MATHEMATICS = _pairs(
    r"<< >> || ≤\le ≥\ge ≠\ne ≈\approx −- ±\pm ×\times ÷\div ·\cdot ∞\infty √\surd ∆\Delta "
    r"→\rightarrow ←\leftarrow ↑\uparrow ↓\downarrow °^\circ ′' ¬\neg ∈\in ⁄/"
)
_TEXT = _pairs(
    r"\\textbackslash{} ~\textasciitilde{} ^\textasciicircum{} `\textasciigrave{} [{[} ]{]} *{*} "
    r'"\texttt{\char34} ß\ss{} æ\ae{} Æ\AE{} œ\oe{} Œ\OE{} ø\o{} Ø\O{} ł\l{} Ł\L{} ı\i{} '
    r"£\pounds{} €\texteuro{} ¥\textyen{} §\S{} ‰\textperthousand{} –\textendash{} —\textemdash{} "
    r"‐- ‘\textquoteleft{} ’' “\textquotedblleft{} ”\textquotedblright{} ¿\textquestiondown{} "
    r"¡\textexclamdown{} ΑA ΒB ΕE ΖZ ΗH ΙI ΚK ΜM ΝN ΟO ΡP ΤT ΧX"
)
_COMMANDS = (
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: f"${command}$" for char, command in (_GREEK | _MATHEMATICS).items()}
    | _TEXT
)
_ACCENTS = _pairs(
    "\u0300` \u0301' \u0302^ \u0303~ \u0304= \u0306u \u0307. \u0308\" \u030ar \u030bH \u030cv "
    "\u0323d \u0326c \u0327c \u0331b"
)
_LONGEST_WORD = 18  # a longer word may be broken at the end of a line


def escape(text: str) -> str:
    words = unicodedata.normalize("NFC", text).split()
    text = " ".join(map(_word, words))
    return re.sub(r"(?<![^\s(])-(?=\d)", "$-$", re.sub("-(?=-)", "-{}", text))


def _word(word: str) -> str:
    step = len(word) if len(word) <= _LONGEST_WORD else 6
    pieces = (word[start : start + step] for start in range(0, len(word), step))
    return r"\allowbreak{}".join("".join(map(_character, piece)) for piece in pieces)


def _character(char: str) -> str:
    if char in _COMMANDS:
        return _COMMANDS[char]
    if unicodedata.category(char) in ("Cc", "Cf"):  # invisible, such as a byte-order mark
        return ""
    if char.isascii():
        return char
    base, *marks = list(unicodedata.normalize("NFD", char))
    if marks and (base.isascii() or base in _COMMANDS) and set(marks) <= set(_ACCENTS):
        written = _character(base)
        for mark in marks:
            written = rf"\{_ACCENTS[mark]}{{{written}}}"
        return written
    if (simpler := unicodedata.normalize("NFKC", char)) != char:
        written, kind = "".join(map(_character, simpler)), unicodedata.decomposition(char)
        if kind.startswith("<fraction>"):  # 2½ must not become 21/2
            return r"$\frac{{{}}}{{{}}}$".format(*simpler.split("⁄"))
        script = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind.split()[0])
        return f"{script}{{{written}}}" if script else written
    # Only the Unicode engines have \Umathcode; pdflatex shows the character's number.
    return rf'\ifdefined\Umathcode\symbol{{"{ord(char):X}}}\else{{[U+{ord(char):04X}]}}\fi{{}}'
