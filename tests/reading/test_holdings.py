"""These tests read holdings in the layouts of brokers and funds. Every input is made up."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import smc_stack as ss
from smc_stack.reading.holdings.positions import as_table, read_holdings
from smc_stack.reading.holdings.weights import weights_in
from smc_stack.reading.holdings.words import is_cash_name
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.sources import read_table

pytestmark = pytest.mark.filterwarnings("error")

ACCOUNTS = """"Positions for all accounts as of 04:10 PM ET, 03/04/2024"

"Individual ...111"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Day Chng $ (Day Change $)","Cost Basis","% of Acct (% of Account)","Security Type"
"AVGO","A CORP","10","$120.00","$1,200.00","$3.00","$900.00","80%","Equity"
"Cash & Cash Investments","--","--","--","$300.00","$0.00","--","20%","Cash and Money Market"
"Account Total","--","--","--","$1,500.00","$3.00","$900.00","--","--"

"Roth ...222"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Day Chng $ (Day Change $)","Cost Basis","% of Acct (% of Account)","Security Type"
"AVGO","A CORP","5","$120.00","$600.00","$1.50","$450.00","60%","Equity"
"TOTL","A TOTAL RETURN FUND","10","$40.00","$400.00","$1.00","$410.00","40%","ETF"
"Account Total","--","--","--","$1,000.00","$2.50","$860.00","--","--"
"""  # noqa: E501
SWEEP = """Account Number,Account Name,Symbol,Description,Quantity,Last Price,Last Price Change,Current Value,Today's Gain/Loss Dollar,Percent Of Account,Cost Basis Total,Type
X1,Joint,SPAXX**,HELD IN MONEY MARKET,,,,$250.00,,20%,,Cash,
X1,Joint,COWS,A CASH COWS FUND,20,$50.00,+$0.10,"$1,000.00",+$2.00,80%,$800.00,Cash,
X1,Joint,Pending Activity,,,,-$20.00,,

"This file is for your own use, and it is no advice."

"Date downloaded 03/04/2024 9:00 AM ET"
"""  # noqa: E501
THEN_TRADES = """Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
7,A Total Bond Market Fund,BBB,10,70.5,705,
7,A Federal Money Market Fund,VMFXX,95,1,95,


Account Number,Trade Date,Settlement Date,Transaction Type,Investment Name,Symbol,Shares,Net Amount,
7,2024-03-01,2024-03-04,Buy,A Total Bond Market Fund,BBB,1,-70.5,
7,2024-03-02,2024-03-05,Sweep in,A Federal Money Market Fund,VMFXX,5,-5,
7,2024-03-03,2024-03-06,Sweep in,A Federal Money Market Fund,VMFXX,5,-5,
"""
STATEMENT = """Statement,Header,Field Name,Field Value
Statement,Data,Period,"March 4, 2024"
Cash Report,Header,Currency Summary,Currency,Total
Cash Report,Data,Ending Cash,Base Currency Summary,155
Cash Report,Data,Ending Cash,EUR,50
Cash Report,Data,Ending Cash,USD,100
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Open,Quantity,Mult,Cost Price,Close Price,Value
Open Positions,Data,Summary,Stocks,EUR,AAA,-,10,1,8,9.5,95
Open Positions,Data,Lot,Stocks,EUR,AAA,2023-01-05,10,1,8,9.5,95
Open Positions,Total,,Stocks,EUR,,,,,,,95
Open Positions,Data,Summary,Stocks,USD,BBB,-,-2,1,30,25,-50
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Proceeds
Trades,Data,Order,Stocks,USD,BBB,-2,60
"""  # noqa: E501
FUND = """A World Fund
Fund Holdings as of,"Mar 04, 2024"
Shares Outstanding,"1,000.00"
Stock,"-"
\u00a0
Ticker,Name,Sector,Asset Class,Market Value,Weight (%),Notional Value,Quantity,Price,Currency,FX Rate,Market Currency,Accrual Date
"NOK","A PHONE MAKER","Technology","Equity","6,000.00","60.00","6,000.00","100.00","60.00","USD","1.00","USD","-"
"0700","B HOLDINGS","Media","Equity","3,000.00","30.00","3,000.00","100.00","30.00","USD","7.80","HKD","-"
"EUR","EUR CASH","Cash and/or Derivatives","Cash","1,000.00","10.00","1,000.00","900.00","111.11","USD","0.90","EUR","-"
"ESH4","AN INDEX FUTURE","Cash and/or Derivatives","Futures","0.00","0.00","500.00","1.00","10.00","USD","1.00","USD","-"
\u00a0
"Holdings change, and are no advice.
See the prospectus of 2024."
"""  # noqa: E501
DAILY = """date,fund,company,ticker,cusip,shares,market value ($),weight (%)
03/04/2024,DEMO,A INC,AAA,000000101,"1,000","$9,000.00",90.00%
03/04/2024,DEMO,A GOVT CASH MGMT FUND,,X0000,"1,000","$1,000.00",10.00%
"Holdings are subject to change."
"""
TITLED = """Fund Name:,A Trust
Ticker Symbol:,DEMO
Holdings:,As of 04-Mar-2024

Name,Ticker,Identifier,SEDOL,Weight,Sector,Shares Held,Local Currency
A INC,AAA,000000101,2000001,69.5,-,100,USD
B INC,LOW,000000202,2000002,30.0,-,50,USD
US DOLLAR,-,CASH_USD,-,0.5,-,12.5,USD

Past performance is no guide, and prices can fall.
"""
LOCAL = """Product,Symbol/ISIN,Amount,Closing,Local value,,Value in EUR
CASH & CASH FUND & FTX CASH (EUR),,,,EUR,"12,50","12,50"
A INC,US0000000001,2,"55,00",USD,"110,00","100,00"
"""
BANK = """Depotübersicht vom 04.03.2024
Kunde;A. Muster

ISIN;Wertpapiername;Stück/Nominale;Einstandskurs;Währung;Einstandswert;Währung;Bewertungskurs;Währung;Zeit;Kurswert;Währung
DE0000000001;A AG;1.000;1,00;EUR;1.000,00;EUR;1,50;EUR;17:35;1.500,00;EUR
US0000000001;B INC;10;40,00;EUR;400,00;EUR;55,00;USD;22:00;500,00;EUR
;;;;Depot-Gesamtwert;1.400,00;EUR;;;;2.000,00;EUR
"""
PIE = """Slice,Name,Invested value,Value,Result,Owned quantity
AAA,A Inc,90,100.5,10.5,2
MAX,B Inc,60,50,-10,1
Total,My pie,150,150.5,0.5,-
"""


def read(text, *args, **keys):
    return read_holdings(io.StringIO(text), *args, **keys)


def last(held):
    return held.amounts.iloc[-1].to_dict()


@pytest.mark.parametrize(
    ("text", "kind", "amounts", "cash"),
    [
        (ACCOUNTS, "value", {"AVGO": 1800, "TOTL": 400}, {"Cash & Cash Investments": 300}),
        (SWEEP, "value", {"COWS": 1000}, {"SPAXX**": 250, "Pending Activity": -20}),
        (THEN_TRADES, "value", {"BBB": 705}, {"VMFXX": 95}),
        (STATEMENT, "value", {"AAA": 95, "BBB": -50}, {"Cash (EUR)": 50, "Cash (USD)": 100}),
        (FUND, "weight", {"NOK": 0.6, "0700": 0.3, "ESH4": 0.05}, {"EUR": 0.1}),
        (DAILY, "weight", {"AAA": 0.9}, {"A GOVT CASH MGMT FUND": 0.1}),
        (TITLED, "weight", {"AAA": 0.695, "LOW": 0.3}, {"US DOLLAR": 0.005}),
        (LOCAL, "value", {"US0000000001": 100}, {"CASH & CASH FUND & FTX CASH (EUR)": 12.5}),
        (BANK, "value", {"DE0000000001": 1500, "US0000000001": 500}, {}),
        (PIE, "value", {"AAA": 100.5, "MAX": 50}, {}),
        (
            "symbol,shares,price\nNA,3,9\nSUM,3,8\nUSD,70,\n",
            "quantity",
            {"NA": 3, "SUM": 3},
            {"USD": 70},
        ),
        ("symbol,side,value\nA,Long,5\nB,Short,3\n", "value", {"A": 5, "B": -3}, {}),
        ("symbol,side,weight\nA,Long,1.3\nB,Short,-0.3\n", "weight", {"A": 1.3, "B": -0.3}, {}),
        ("symbol,term,value\nA,Long,5\nA,Short,3\n", "value", {"A": 8}, {}),
        ("symbol,qty,value\nA,1,5\nB,-1,3\n", "value", {"A": 5, "B": -3}, {}),
        (
            "symbol,value\nEquities\nA,5\nB,4\nTotal Equities,9\nC,2\n,11\n",
            "value",
            {"A": 5, "B": 4, "C": 2},
            {},
        ),
        (
            "name,value\nTotal Bond Market,5\nTotal SA,4\nTotal,9\n",
            "value",
            {"Total Bond Market": 5, "Total SA": 4},
            {},
        ),
        ("symbol,purchase date,qty\nA,2024-01-05,1\nA,2024-02-05,2\n", "quantity", {"A": 3}, {}),
        ("symbol,cost,% of account\nA,7,60\nB,9,30\n", "weight", {"A": 0.6, "B": 0.3}, {}),
        ("symbol,weight\nA,130\nB,-30\n", "weight", {"A": 1.3, "B": -0.3}, {}),
        ("symbol,weight\nA,6000\nB,4000\n", "weight", {"A": 6000, "B": 4000}, {}),
        ('symbol,value\nA,"$1,200"\nB,($300)\n', "value", {"A": 1200, "B": -300}, {}),
        ("symbol,value (USD m)\nA,1.5\n", "value", {"A": 1.5e6}, {}),
        ("ticker,name,weight,price\n,,%,$\nA,a,100,5\n", "weight", {"A": 1}, {}),
        ("WKN;Name;Typ;Kurs;Wert\nA1;a;b;1,5;3,0\n\nKaufwert;EUR;2,0\n", "value", {"A1": 3}, {}),
        ("symbol,MV\nA,60\nB,40\n", "value", {"A": 60, "B": 40}, {}),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_exports(text, kind, amounts, cash):
    held = read(text)
    assert (held.kind, set(held.cash), held.amounts.index.tolist()) == (kind, set(cash), [0])
    assert last(held) == pytest.approx(amounts | cash)


@pytest.mark.parametrize(
    ("text", "of_price", "of_value"),
    [
        ("symbol,currency,value\nA,GBp,5\nB,usd,4\n", ["GBX", "USD"], ["GBX", "USD"]),
        ("symbol,currency,Market Value (USD)\nA,EUR,5\n", ["EUR"], ["USD"]),
        ("symbol,currency,market value ($)\nA,EUR,5\n", ["EUR"], ["USD"]),
        ("symbol,currency,Value,Base value\nA,EUR,5,6\n", ["EUR"], []),
        ("symbol,Currency,Market Currency,Value\nA,USD,JPY,5\n", ["JPY"], ["USD"]),
        ("symbol,currency,qty,price,value\nA,GBX,10,250,25\n", ["GBX"], ["GBP"]),
        ("symbol,currency,qty,price,value\nA,KWF,10,250,2.5\n", ["KWF"], ["KWD"]),
        ("symbol,currency,qty,price,value\nA,KWF,10,250,2500\n", ["KWF"], ["KWF"]),
        ("symbol,currency,qty,price,value\nA,USX,10,250,25\n", ["USX"], ["USD"]),
        ("symbol,value\nA,€5\nB,$4\n", [], ["EUR", "USD"]),
        ("symbol,currency,weight\nA,ZAc,0.5\nEUR,,0.5\n", ["ZAC", "EUR"], []),
        (LOCAL, ["EUR", "USD"], ["EUR", "EUR"]),
        (BANK, ["EUR", "USD"], ["EUR", "EUR"]),
        (FUND, ["USD", "HKD", "EUR", "USD"], ["USD"] * 4),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_currencies(text, of_price, of_value):
    held = read(text)
    assert list(held.currencies.values()) == of_price
    assert list(held.value_currencies.values()) == of_value


def test_weights_with_values_give_the_position():
    assert read(FUND).position == pytest.approx(10_000)
    assert read("symbol,weight,value\nA,60,300\nB,40,200\n").position == pytest.approx(500)
    assert read("symbol,weight,value,currency\nA,0.6,3,EUR\nB,0.4,2,USD\n").position is None


def test_the_description_says_what_was_left_out():
    assert read(THEN_TRADES).description == (
        "2 holding(s), 1 of them cash: column 'Total Value' as values; symbols from 'Symbol'; left "
        "out lines 6-9 (a table of trades)"
    )
    assert "lines 7, 13 (totals)" in read(ACCOUNTS).description
    assert "percentages" in read(TITLED).description


def test_a_column_can_be_chosen():
    sets = "Ticker,Growth,Value\nA,0.5,0.2\nB,0.5,0.8\n"
    assert last(read(sets, "growth")) == last(read(sets, "2")) == {"A": 0.5, "B": 0.5}
    held = read(ACCOUNTS, "Qty (Quantity)")
    assert held.kind == "quantity"
    assert last(held) == {"AVGO": 15, "TOTL": 10, "Cash & Cash Investments": 300}
    for column in (None, "absent", "1"):
        with pytest.raises(ss.InputError, match="--weights-column"):
            read(sets, column)


@pytest.mark.parametrize(
    "text",
    [
        "Ticker,2024-05-20,2024-04-01\nA,0.5,1\nB,0.5,\nTotal,1,1\n",
        ",2024-04-01,2024-05-20\nA,100,50\nB,0,50\n",
        "as of,symbol,value\n2024-04-01,A,1\n2024-05-20,A,0.5\n2024-05-20,B,0.5\n",
    ],
)
def test_dated_holdings(text):
    amounts = read(text).amounts
    assert amounts.index.tolist() == pd.to_datetime(["2024-04-01", "2024-05-20"]).tolist()
    assert amounts.to_dict("list") == {"A": [1, 0.5], "B": [0, 0.5]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,value\nA,5\nB,\nC,1\n", "Line 3: the value of 'B' is missing"),
        ("symbol,value\nA,5\nC,1\nB\n", "Line 4"),
        ("symbol,value\nA,5\nC,1\n\nB,#REF!\n", "Line 5"),
        ("symbol,value\nA,5\nBrk B,\nC,1\n", "Line 3"),
        ("symbol,value\nA,5\nCash,\n", "Line 3"),
        ("symbol,value\nA,5\n\nCurrency,Balance\nEUR,7\n", "two tables"),
        ("symbol,value\nA,５０\n", "not a number"),
        ("symbol,value\nA,5\nB;7\nC,1\n", "Line 3"),
        ("symbol,value\nA,5\nB,1,200\nC,1\n", "Line 3 has more cells"),
        ("symbol,name,value\nA,a,5\n,Total Bond Fund,7\n", "Line 3 .* has no symbol"),
        ("symbol,weight\nA,0.25\nB,0.25\n,0.5\n", "Line 4 has no symbol"),
        ("A,5\nsymbol,value\nB,7\n", "Line 1 looks like a holding"),
        ("symbol,weight\nA,0.5\nA,0.5\n", "two weights"),
        ("symbol,weight\nA,1\n\nsymbol,weight\nB,1\n", "second table"),
        ("symbol,value\nA,5\n\nticker,shares\nB,1\n", "two tables of holdings"),
        ("As of 2024-01-31\nsymbol,value\nA,5\nAs of 2024-02-29\nsymbol,value\nA,6\n", "dates"),
        ("symbol,cost basis,price\nA,5,6\n", "--weights-column"),
        ("symbol,market value,notional\nA,5,6\n", "--weights-column"),
        ("symbol,amount,price\nA,5,6\n", "money or numbers of shares"),
        ("symbol,action,shares\nA,Buy,5\nB,Sell,1\n", "trades"),
        ("symbol,side,weight\nA,Short,1\n", "minus sign"),
        ("date,symbol,qty\n2024-01-05,A,1\n2024-02-05,B,2\n", "dates of purchase"),
        ("symbol,currency,value\nA,EUR,5\nA,USD,5\n", "own symbol"),
        ("symbol,currency,qty,price,value\nA,EUR,1,5,5\nB,USD,2,55,100\n", "may not be in USD"),
        ("Ticker,2024-04-01,2024-05-20\nA,1,#N/A\nB,0,1\n", "Line 2: '#N/A' .* weight is missing"),
    ],
)
def test_what_is_in_doubt_is_refused(text, message):
    with pytest.raises(ss.InputError, match=message):
        read(text)


DAYS = pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo")


@pytest.mark.parametrize(
    "source",
    [
        "NA,0.75\n0700,-0.25\n",
        ",0\nA,0.75\nB,0.25\n",
        ",weight\nA,0.75\nB,0.25\n",
        "symbol weight\nA 0.75\nB 0.25\n",
        '"symbol" "weight"\n"1" "A" 0.75\n"2" "B" 0.25\n',
        "# symbol,weight\nA,0.75\nB,0.25\n",
        "ISIN,Ticker,Weight\nUS1,A,0.5\nUS2,B,0.5\n",
        "asset,position\n7203,3\n6758,-2\n",
        "symbol,Weight (%)\nNA,75\n0700,-5\n",
        "symbol,weight,note\nA,0.75\nB,0.25,new\nC,0.1\n",
        "date,symbol,weight\n2020-01-31,NA,0.75\n2020-01-31,0700,-0.25\n",
        "trade_date,code,weight\n20200131,A,1\n20200228,A,0.5\n",
        "year,month,ticker,w\n2020,1,A,1\n2020,2,A,0.5\n",
        "date,Stock,MV,CASH\n2020-01-31,0.5,0.25,0.25\n2020-02-28,1,0,0\n",
        ",A,B\n2020-01-31,0.5,0.5\n2020-02-28,1,\n",
        {"Total": 0.5, 7: 0.5},
        pd.DataFrame({"A": [1, 0.5], "Value": [0, 0.5]}, DAYS),
        pd.DataFrame({"symbol": ["A", "B"], "weight": [1, 0.5]}, DAYS),
        pd.DataFrame({"symbol": ["A", "B"], "weight": [1, 0.5]}, DAYS[[0, 0]]),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_plain_weights_are_read_as_they_are(source):
    first, second = (io.StringIO(source) if isinstance(source, str) else source for _ in "12")
    held = read_holdings(first)
    assert held.kind == "weight"
    pd.testing.assert_frame_equal(held.amounts, weights_in(read_table(as_table(second), Options())))


def test_python_data():
    with pytest.warns(ss.StackWarning, match="add up to 100"):
        assert last(read_holdings({"A": 60, "CASH": 40})) == {"A": 0.6, "CASH": 0.4}
    assert last(read_holdings({"A": 60, "B": 40}, in_units=True)) == {"A": 60, "B": 40}
    held = read_holdings(pd.DataFrame({"shares": [3, 4], "price": [9.5, np.nan]}, ["A", "EUR"]))
    assert (held.kind, last(held), held.cash) == ("quantity", {"A": 3, "EUR": 4}, ["EUR"])


@pytest.mark.parametrize("columns", [["date", "symbol", "value"], ["date", "A", "B"]])
def test_a_table_without_rows_is_refused(columns):
    with pytest.raises(ss.InputError, match="no holdings"):
        read_holdings(pd.DataFrame(columns=columns))


def test_cash_without_a_quantity_is_its_value_on_the_scale_of_the_header():
    text = "Symbol,Quantity,Value (000s)\nA,10,5\nCash,,2\n"
    assert last(read(text, "Quantity")) == {"A": 10, "Cash": 2000}


def test_names_of_cash():
    assert all(map(is_cash_name, ["CASH", "Cash & Cash Investments", "EUR", "SPAXX**", "USD Cash"]))
    assert not any(map(is_cash_name, ["AAPL", "ALL", "CASH.TO", "Cash Converters", "EURUSD", ""]))


@seed(1)
@settings(max_examples=40, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["AVGO", "LOW", "MAX", "TOTL", "SUM", "NA", "0700", "BRK B"]),
            st.integers(1, 10**9),
        ),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(",;\t"),
    st.permutations(range(3)),
    st.tuples(*[st.booleans()] * 4),
)
def test_no_layout_changes_the_values(lots, separator, order, options):
    has_title, has_total, has_footer, has_commas = options

    def money(cents):
        text = f"{cents / 100:,.2f}"
        return text.translate(str.maketrans(",.", ".,")) if has_commas else text

    rows = [["Symbol", "Cost basis", "Market value"], *([s, money(99), money(c)] for s, c in lots)]
    rows += [["Total", "", money(sum(cents for _, cents in lots))]] * has_total
    rows = [["Positions on 4 March 2024"], []] * has_title + [[r[i] for i in order] for r in rows]
    rows += [[], ["Prices are delayed, and this is no advice."]] * has_footer
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
    right = {symbol: sum(c for s, c in lots if s == symbol) / 100 for symbol, _ in lots}
    assert last(read(text.getvalue())) == pytest.approx(right)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("Symbol,Quantity,Market Value,Weight\nA,100,6000,0.6\nB,-100,-4000,0.4\n", -0.4),
        ("Symbol,Quantity,Side\nA,100,Long\nB,50,Sold Short\n", -50),
        ("Symbol,Quantity,L/S\nA,100,L\nB,50,Sh\n", -50),
        ("Symbol,Quantity,Market Value\nA,10,1000\nB,5-,500\n", -500),
        ("Symbol,Quantity,Market Value\nA,10,1000\nB,-.5,500\n", -500),
        ("Symbol,Quantity,Multiplier,Price\nA,100,1,100\nB,2,50,5000\n", 100),
        ("Symbol,Market Value ($bn)\nA,1.2\nB,0.8\n", 8e8),
        ("Symbol,Value (M-t-M)\nA,1200\nB,800\n", 800),
        ("Long\nSymbol,Value\nA,1000\n\nShort positions\nSymbol,Value\nB,-800\n", -800),
        ("Long\nSymbol,Value\nA,1000\n\nShort positions\nSymbol,Value\nB,800\n", "minus sign"),
        ("Symbol,Quantity,Value\nA,-5,-500\nB,-5,500\n", "the same sign"),
        ("Holdings (USD thousands)\n\nSymbol,Market Value\nA,1200\nB,800\n", "a scale"),
    ],
)
def test_signs_and_scales_are_right_or_refused(text, right):
    if isinstance(right, str):
        with pytest.raises(ss.InputError, match=right):
            read(text)
    else:
        assert last(read(text))["B"] == pytest.approx(right)


def test_a_money_fund_with_a_price_is_no_cash():
    text = "Symbol,Description,Quantity,Price\nA,A Corp,100,100\nXEON,Money Market ETF,1000,145\n"
    assert read(text).cash == [] and read(text.replace("145", "1")).cash == ["XEON"]


def test_an_isin_is_preferred_to_a_national_code():
    held = read(
        "Stück;WKN;ISIN;Wert\n100;865985;US0378331005;17173,26\n5;593393;DE0005933931;665,25"
    )
    assert sorted(held.amounts) == ["DE0005933931", "US0378331005"]


def test_foreign_cash_without_a_quantity_is_not_advised_away():
    text = "Symbol,Quantity,Currency,Value in EUR\nAAA,10,USD,900\nUSD,,USD,912.5"
    with pytest.raises(ss.InputError, match="quantity of 'USD' is missing. Give its amount"):
        read(text, "Quantity")
    assert last(read(text, "Value in EUR"))["USD"] == 912.5
