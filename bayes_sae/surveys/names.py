"""What a column's name says about the kind of sampling error in it."""

import re

from bayes_sae.core.errors import DataWarning, warn

_WORDS = {
    "se": re.compile(
        r"\b(se|sd|sem|std|stderr|stderror|stdev|stddev|sedir|standard (err|dev)\w*)\b"
    ),
    "variance": re.compile(r"\b(var|vardir|variance|variances|varianza|varianz|mse|sigma2|d)\b"),
}
_SQUARED = re.compile(r"\b(sq|sqr|squared|square)\b|(se|sd|err|error) ?\^?(2|²)")
_RELATIVE = re.compile(r"\b(cv|rse|coef var|coef\w* of var\w*|rel(ative)? +(standard|std|se))\b")
_MARGIN = re.compile(
    r"\b(moe ?\d*|margins?|marge|margen|half[ -]?width|plus[ -]?minus)\b|^me ?\d*$|±|\+/-"
)
_INTERVAL = re.compile(
    r"\b(\d*ci\d*|conf\w* ?(int|lim|bound)\w*|confidence|interval\w*|[lu]c[lib]\d*|lower|upper)\b"
    r"|^(low|high|width)$"
)
#: The American Community Survey's margins of error, such as B19013_001M or S1701_C03_001M.
_ACS_MARGIN = re.compile(r"(?i)[a-z]{1,3}\d{2,6}[a-z]{0,3}(_c\d\d)?_(\d{3,4}p?m|m\d{3})")
_LEVEL = re.compile(r"(?<![\d.])(80|90|95|99)(?![\d.])")
_MEANINGS = {"se": "standard errors", "variance": "variances", "margin": "margins of error"}


def _words(column: str) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z])", " ", column).replace("_", " ").casefold()
    return re.sub(r"\bs\.([ed])\b", r"s\1", words).replace(".", " ").replace("mo e", "moe")


def level_shown(column: str) -> float | None:
    """The confidence level that a column's name shows, as in ``moe90`` or ``95% CI``."""
    if _ACS_MARGIN.fullmatch(column.strip()):
        return 0.9
    words, levels = _words(column), set(_LEVEL.findall(column))
    if len(levels) != 1:
        return None
    (level,) = levels
    # A bare number may be an age or a year: it must be a percentage, or touch the kind of error.
    kind = r"(moe|ci|cl|[lu]c[lib]|margin|lower|upper|low|high)"
    shown = rf"{level} ?(%|pct|percent)|\b{kind} ?{level}\b|\b{level} ?{kind}\b"
    return int(level) / 100 if re.search(shown, words) else None


def check_name(column: str, keyword: str, passed_as: str | None = None) -> None:
    """Warn of a column whose name suggests that it is not what it was passed as."""
    words = _words(column)
    found = {key for key, pattern in _WORDS.items() if pattern.search(words)}
    if _SQUARED.search(words):
        found = {"variance"}
    margin = _MARGIN.search(words) or _ACS_MARGIN.fullmatch(column.strip())
    interval = not found and not margin and _INTERVAL.search(words)
    if _RELATIVE.search(words):
        doubt = (
            "a coefficient of variation. If so, turn it into standard errors and pass those as se="
        )
    elif margin and keyword != "margin":
        doubt = (
            "a margin of error, which is 1.6 to 2 standard errors. If so, pass it as margin= "
            "(--margin), with its margin_level="
        )
    elif interval and (keyword != "margin" or re.search(r"\bwidth", words)):
        doubt = (
            "a confidence interval. If so, pass half its width as margin= (--margin), or its "
            "limits as lower= and upper=, with margin_level="
        )
    elif found and keyword not in found and not margin:
        other = min(found)
        doubt = f"{_MEANINGS[other]}. If so, pass it as {other}= (--{other})"
    else:
        return
    if passed_as is not None:  # That keyword has no sibling to offer.
        doubt = f"{doubt.partition('. If so')[0]}. If so, turn it into {_MEANINGS[keyword]}"
    warn(
        f"Column {column!r} was passed as {passed_as or keyword}=, so it is read as "
        f"{_MEANINGS[keyword]}, but its name suggests {doubt}.",
        DataWarning,
    )
