"""The words with which brokers and funds name columns, currencies, cash and totals."""

import re
from functools import lru_cache, partial

from smc_stack.currencies import MINOR_UNITS
from smc_stack.reading.tables.words import mentions, plain, without

SYMBOL_ROLES = {"ticker", "code", "name"}
AMOUNT_ROLES = {"weight", "value", "amount", "quantity", "position", "share"}
NEGATIVE = re.compile(r"^\D{0,4}[-(\u2212]\D{0,4}[\d.,]*[1-9]|[1-9][\d.,]*-$")
"""A number below zero, written as -1, (1) or 1-."""
TICKER = re.compile(r"[A-Z0-9^][^a-z\s]*( [^a-z\s]+){0,3}( (Equity|Index|Comdty|Curncy))?")
PERCENT = "percent|percentage|pct|anteil|prozent"

# Codes that are also common words or tickers, such as ALL and COP, are not listed.
_CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|HKD|SGD|SEK|NOK|DKK|CNY|CNH|KRW|TWD|INR|BRL|MXN|ZAR|ILS|PLN|"
    "CZK|HUF|TRY|THB|IDR|MYR|PHP|AED|SAR|QAR|KWD|CLP|EGP|RUB|RON|ISK|VND"
)
_SIGNS = {
    "US$": "USD",
    "CA$": "CAD",
    "AU$": "AUD",
    "HK$": "HKD",
    "NZ$": "NZD",
    "C$": "CAD",
    "A$": "AUD",
    "S$": "SGD",
    "R$": "BRL",
    "€": "EUR",
    "£": "GBP",
    "¥": "JPY",
    "₹": "INR",
    "₩": "KRW",
    "$": "USD",
}
_SCALES = {
    1e9: "bn|bln|mrd|billions?",
    1e6: "m|mm|mn|mil|mln|mio|millions?",
    1e3: "k|000s?|tsd|thousands?",
}
_TICKER = "symbols?|symbool|tickers?|epic|tidm|kurzel|simbolo|symbole|ric|slice|emittententicker"
_CODE = "isin|wkn|cusip|sedol|code|codice|valor|permno|identifier|secid|id"
_NAME = (
    "name|description|security|securities|assets?|instrument|product|produkt|producto|produit|"
    "prodotto|stock|holdings?|investment|company|fund|etf|bezeichnung|wertpapier|wertpapiername|"
    "titel|naam|nom|nombre|issuer|financial"
)
_VALUE = (
    "values?|val|mv|mktval|marketvalue|notional|exposure|wert|kurswert|marktwert|depotwert|"
    "gesamtwert|positionswert|waarde|valeur|valore|valorisation|controvalore|valuation"
)
_QUANTITY = (
    "quantity|quantities|qty|shares|units|stuck|stuckzahl|anzahl|bestand|menge|aantal|quantite|"
    "cantidad|quantita"
)
_WEIGHT = "weights?|weighting|wgt|wt|gewicht|gewichtung|poids|peso|weging"
_PRICE = "prices?|px|close|closing|last|kurs|koers|cours|precio|prezzo"
_CURRENCY = r"\w*(currency|wahrung)\w*|ccy|curr|cur|valuta|devise|divisa|moneda"
_CLASS = (
    "(asset|security|sec|instrument|investment) (class|type|category)|type|class|category|"
    "anlageklasse|gattung"
)
_OTHER_FIGURE = (
    r"cost|basis|book|gains?|loss|pl|pnl|p l|profit|(un)?reali[sz]ed|change|chg|chng|day|today|"
    r"daily|par|face|strike|invested|purchased?|paid|buy|avg|average|prior|prev\w*|initial|opening|"
    r"beginning|original|accrued|income|dividends?|yield|return|result|fees?|commission|margin|"
    r"tax|outstanding|risk|loan|per|multiplier|mult|rate|einstand\w*|kauf\w*|gewinn\w*|\w*verlust|"
    r"entwicklung|vortag\w*|\w*anderung|acquisition|available|pledged|intrinsic|volume|cap"
)
_WHOLE = "acc(oun)?t|portfolio|assets|nav|total|fund|holding|alloc|anteil|depot"
_CASH = (
    "cash|sweep|mmf|fcash|liquidity|liquiditat|barbestand|bargeld|guthaben|kontostand|liquidites|"
    "verrechnungskonto|efectivo|liquidita"
)
_WITH_CASH = (
    "and|or|in|investments?|equivalents?|balances?|funds?|ftx|at|account|bank|deposits?|other|net|"
    "free|available|settled|unsettled|uninvested|position|collateral|margins?|money|market|us|"
    "dollars?|euro|core|total|cur|ending|futures"
)
MONEY_FUND = r"money (market|mkt)|sweep|pending activity|geldmarkt\w*|tre?a?su?r?y oblig\w*"
MONEY = "currency|forex|fx|dollars?|euros?|pound|sterling|yen|franc|krone|krona"
_TOTAL = "totals?|subtotals?|sum|summe|zwischensumme|gesamt(summe|wert)?|depotwert|totaal|totale"
_WITH_TOTAL = (
    "accounts?|portfolio|positions?|grand|sub|net|value|market|holdings|assets|depot|all|of|in|"
    "investments|long|short|weights?"
)
_ASSET_CLASSES = (
    "equities|equity|stocks|shares|bonds|fixed|income|funds|mutual|etfs|options|futures|aktien|"
    "anleihen|fonds|and|other|us|international|global|domestic|foreign"
)


@lru_cache(maxsize=4096)
def role_of(name: str) -> str:
    """Return what a column with this name holds, or "" if the name does not tell.

    An "amount" may be a value or a quantity, and a "position" a weight or a quantity. A "share" is
    a percentage of the account, and "other figure" is one such as a cost or a gain.
    """
    words = plain(name)
    says = partial(mentions, name)
    is_other = says(_OTHER_FIGURE)
    is_percent = "%" in name or says(PERCENT)
    # "Value in base currency" is a value, and "Value currency" is its currency.
    is_converted = says(_VALUE) and says("in|base|local|account|reporting")
    if says(r"^currency\w*") or (says(_CURRENCY) and not is_converted):
        return "other figure" if is_other else "currency"
    if says(r"date|datum|\w*datum$"):
        return ""
    if says(_TICKER) and not says(r"\d+"):
        return "code" if says("underlying|fund|etf|composite|parent") else "ticker"
    if says(_VALUE) or (says("valor") and without(name, "valor")):  # alone, a Swiss code
        if not (is_other or says(f"{_WEIGHT}|price|unit|share")):
            return "share" if is_percent else "value"
    elif says(_CODE) and not without(name, f"{_CODE}|{_NAME}"):
        return "code"
    if is_other:
        return "other figure"
    if says(_WEIGHT) and not says(_PRICE):
        return "share" if says("benchmark|active|target|model") else "weight"
    if says(rf"{_PRICE}|\w*kurs$"):
        return "price"
    if is_percent or says("allocation"):
        return "share" if re.search(_WHOLE, words) or " " not in words else ""
    if says(_QUANTITY):
        return "quantity"
    is_balance = without(name, f"{_CURRENCY_CODES}|in|current") == "balance"
    if is_balance or says("amount|betrag|montant"):
        return "amount"
    if words in ("position", "pos"):
        return "position"
    if re.fullmatch(_CLASS, words):
        return "class"
    return "name" if says(_NAME) and not without(name, _NAME) else ""


def scale_in(name: str) -> float:
    """Return the factor that a header such as "Value (USD m)" gives its numbers, or else 1."""
    name = re.sub(r"(?i)\bm\W(t\W|2\W?)?m\b", "", name)  # marked to market
    return next((scale for scale, words in _SCALES.items() if mentions(name, words)), 1.0)


def currency_code(cell: str) -> str:
    """Return the upper-case code of a cell that is a currency's code or sign, or else ""."""
    if re.fullmatch("GBp|p|(?i:pence)", cell):
        return "GBX"
    return cell.upper() if re.fullmatch("[A-Za-z]{3}", cell) else _SIGNS.get(cell, "")


def currency_in(text: str) -> str:
    """Return the currency that a header, a name or an amount mentions, or else ""."""
    if re.search(r"GBp|\((p|pence)\)", text):
        return "GBX"
    for word in re.findall(r"[^\W\d_]+", text.upper()):
        if is_currency(word) or word in MINOR_UNITS:
            return word
    return next((code for sign, code in _SIGNS.items() if sign in text), "")


def cash_currency(name: str) -> str:
    """Return the currency that a line of cash names, or else "". A bare $ may be any dollar."""
    return (
        "USD" if re.search(r"(?i)\bu\.?s\.? dollar", name) else currency_in(name.replace("$", ""))
    )


def is_currency(symbol: str) -> bool:
    """Return whether a symbol is the bare code of a well-known currency."""
    return bool(re.fullmatch(_CURRENCY_CODES, symbol))


@lru_cache(maxsize=4096)
def is_cash_name(symbol: str) -> bool:
    """Return whether a symbol, by its name alone, looks like a line of cash.

    Such names are CASH, "Cash & Cash Investments", EUR, SPAXX** and "Pending Activity".
    """
    symbol = symbol.strip()
    # Money market funds in the United States have five letters that end in XX.
    if is_currency(symbol) or re.fullmatch(r"(?!STOXX)[A-Z]{3}XX\**|[A-Z0-9]+\*\*", symbol):
        return True
    if re.fullmatch(r"(?i)cash[.:]\w{1,2}", symbol):  # a listing, such as CASH.TO
        return False
    name = without(symbol, _CURRENCY_CODES)
    is_only_cash = mentions(name, _CASH) and not without(name, f"{_CASH}|{_WITH_CASH}")
    return is_only_cash or mentions(name, MONEY_FUND) or name in ("us dollar", "u s dollar")


def mentions_cash(text: str) -> bool:
    """Return whether a description has a word for cash in it."""
    return is_cash_name(text) or mentions(text, _CASH)


@lru_cache(maxsize=4096)
def mentions_total(text: str) -> bool:
    """Return whether a label has a word such as Total in it. SUM in capitals is a ticker."""
    return not re.match(r"SUM\b", text) and mentions(text, _TOTAL)


def is_total(text: str) -> bool:
    """Return whether a label can only be that of a total, as "Account Total" is."""
    rest = without(text, f"{_TOTAL}|{_CURRENCY_CODES}")
    return mentions_total(text) and not (
        without(rest, _WITH_TOTAL) and without(rest, _ASSET_CLASSES)
    )


def is_class_name(text: str) -> bool:
    """Return whether a text names a class of assets, as the title of a section does."""
    return not (without(text, f"{_ASSET_CLASSES}|stock|{_CASH}") or is_cash_name(text))
