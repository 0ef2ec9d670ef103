"""Holdings are checked against their own columns. Every input is made up."""

import io

import pytest

import smc_stack as ss
from smc_stack.reading.holdings.positions import read_holdings

pytestmark = pytest.mark.filterwarnings("error")


def read(text, *args, **keys):
    return read_holdings(io.StringIO(text), *args, **keys)


def last(holdings):
    return holdings.amounts.iloc[-1].to_dict()


@pytest.mark.parametrize(
    ("future", "exposure"),
    [
        ("Future,2,4000,5,0,", 40_000),
        ("Future,-2,4000,5,0,", -40_000),
        (",2,4000,5,0,", 40_000),
        ("Futures,2,4000,5,-350,", 40_000),
        ("Future,2,4000,5,40000,", 40_000),
        ("CFD,-2,,,12,8000", -8000),
        ("Stock,2,0,1,0,", 0),
        ("Stock,0.0001,3,1,0,", 0),
    ],
)
def test_a_holding_on_margin_counts_at_its_notional(future, exposure):
    text = (
        f"Symbol,Class,Qty,Price,Multiplier,Market Value,Notional\nA,Stock,9,10,1,90,\nB,{future}"
    )
    assert last(read(text, "Market Value")) == {"A": 90, "B": exposure}


def test_a_future_of_no_weight_gets_that_of_its_notional():
    holdings = read("Symbol,Weight,Qty,Price,Mult,Value\nA,1,80,10,1,800\nB,0,1,40,5,0\n")
    assert (last(holdings), holdings.position) == ({"A": 1, "B": 0.25}, 800)
    assert "'B' at the notional value" in holdings.description


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Quantity,Price,Value\nA,9,10,90\nB,2,4000,0\n",
        "Symbol,Quantity,Value\nA,9,90\nB,2,0\n",
        "Symbol,Class,Quantity,Weight\nA,Stock,9,1\nB,Future,2,0\n",
        "Symbol,Currency,Qty,Price,Mult,Value (USD)\nA,USD,9,10,1,90\nB,JPY,2,4000,5,0\n",
    ],
)
def test_a_future_of_unknown_size_is_named(text):
    with pytest.warns(ss.StackWarning, match="risk of 'B' is missing"):
        read(text)


@pytest.mark.parametrize(
    ("bond", "units", "warning"),
    [
        ("Corporate Bond,25000,97,,", 250, "'B' is read as a face value"),
        ("Bond,25000,97,,24250", 250, None),
        ("Fixed Income,25500,97,,24900", 255, None),
        ("Bond,25000,97,0.01,", 250, None),
        ("Bond,2000,97,,194000", 2000, None),
        ("Bond ETF,2000,97,,", 2000, None),
        ("Bond,130,97,,", 130, "'B' is read as a count of units"),
        ("Fixed Income,2000,97,,", 2000, "'B' is read as a count of units"),
    ],
)
@pytest.mark.filterwarnings("default")
def test_a_bond_is_priced_per_hundred_of_face_value(bond, units, warning, recwarn):
    text = f"Symbol,Class,Quantity,Price,Multiplier,Value\nA,Stock,3000,10,,30000\nB,{bond}"
    assert last(read(text, "Quantity")) == pytest.approx({"A": 3000, "B": units})
    assert [warning in str(issued.message) for issued in recwarn] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("symbol,amount,cost\nA,250,48.2\nB,15,910.5\n", "quantity"),
        ("symbol,amount,cost\nA,250,231.2\nB,15,19.5\n", "value"),
        ("symbol,amount\nA,250\nB,15\n", "value"),
        ("symbol,holding\nA,250\nB,15\n", "quantity"),
        ("symbol,position\nA,250\nB,15\n", "quantity"),
    ],
)
def test_a_name_that_leaves_the_kind_open_is_decided_aloud(text, kind):
    with pytest.warns(ss.StackWarning, match="Call it weight, value or quantity"):
        holdings = read(text)
    assert (holdings.kind, last(holdings)) == (kind, {"A": 250, "B": 15})
    assert not holdings.quotes


@pytest.mark.parametrize(
    "text",
    [
        "symbol,weight_pct\nA,35\nB,20\n",
        "symbol,weight_pct\nA,0.35\nB,0.2\n",
        "symbol,Percent\nA,35\nB,20\n",
        "symbol,weight (bps)\nA,3500\nB,2000\n",
        "date,symbol,weightPercent\n2024-01-31,A,1\n2024-02-29,A,35\n2024-02-29,B,20\n",
    ],
)
def test_percentages_need_not_add_up_to_a_hundred(text):
    assert last(read(text)) == pytest.approx({"A": 0.35, "B": 0.2})


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Qty\nA,30\n 01/02/2020,10\n 03/04/2021,20\nB,5\n 05/06/2022,5\n",
        "Symbol,Acquired,Qty\nA,,30\n,2020-01-02,10\n,2021-03-04,20\nB,2022-05-06,5\n",
        "Symbol,Acquired,Qty\nA,Various,30\nA,2020-01-02,10\nA,2021-03-04,20\nB,2022-05-06,5\n",
        "Symbol,Acquired,Qty\nA,,12\nA,2020-01-02,18\nB,2022-05-06,5\n",
    ],
)
def test_lots_are_counted_once(text):
    assert last(read(text)) == {"A": 30, "B": 5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Symbol,Qty\nA,30\n01/02/2020,10\nB,5\n", "Line 3 may be a lot"),
        ("Symbol,Acquired,Qty\nA,,30\nA,2020-01-02,30\n", "Line 3 may be a lot"),
        ("symbol,amount,cost\nA,2500,48.2\nB,1500,91.5\n", "money or numbers of shares"),
        ("symbol,Weight in index,Fund weight\nA,0.5,0.2\nB,0.5,0.8\n", "--weights-column"),
        (
            "period,filed,symbol,weight\n2024-03-31,2024-05-15,A,1\n2024-06-30,2024-08-14,A,0.5\n",
            "'period', 'filed' could each",
        ),
    ],
)
def test_what_could_be_read_two_ways_is_refused(text, message):
    with pytest.raises(ss.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,qty,price,value\nA,9000,10,90\nB,4000,20,80\n", "1,000 times the value"),
        ("symbol,weight,value\nA,0.6,60\nB,0.4,40\nC,1,900\n", "not its share of the values"),
        ("book,symbol,weight\nX,A,0.5\nX,B,0.5\nY,C,1\n", "100% for each 'book'"),
        ("symbol,weight (%)\nA,0.5\nB,0.3\n", "add up to only 0.8%"),
    ],
)
def test_columns_that_disagree_draw_a_warning(text, message):
    with pytest.warns(ss.StackWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("symbol,value\n,USD m\nA,3\n", 3e6),
        ("symbol,name,value,price\n,,(000s),$\nA,a,3,9\n", 3000),
        ("symbol,weight\n,%\nA,3\n", 0.03),
    ],
)
def test_a_row_of_units_belongs_to_the_header(text, amount):
    assert last(read(text)) == {"A": amount}


def test_a_symbol_takes_the_form_of_its_prices_name():
    text = "symbol,value,currency\nNestle\u0301,3,CHF\nNestl\u00e9,4,CHF\nBRK\u00a0B,5,USD\n"
    holdings = read(text, priced=["Nestl\u00e9", "BRK B"])
    assert last(holdings) == {"Nestl\u00e9": 7, "BRK B": 5}
    assert holdings.currencies == {"Nestl\u00e9": "CHF", "BRK B": "USD"}


def test_another_set_of_weights_is_no_position():
    assert read("Ticker,Growth,Value\nA,0.5,0.2\nB,0.5,0.8\n", "Growth").position is None


def test_the_column_called_date_gives_the_dates_and_every_column_used_is_named():
    holdings = read(
        "filing date,date,symbol,side,currency,qty,multiplier\n"
        "2024-05-15,2024-03-31,A,Long,USD,1,10\n2024-08-14,2024-06-30,A,Short,USD,2,10\n"
    )
    assert holdings.amounts["A"].rename(str).to_dict() == {
        "2024-03-31 00:00:00": 10,
        "2024-06-30 00:00:00": -20,
    }
    assert holdings.description.endswith(
        "column 'qty' as quantities; symbols from 'symbol', dates from 'date', shorts from 'side', "
        "multipliers from 'multiplier', the prices' currencies from 'currency'"
    )


def test_the_names_of_the_prices_choose_between_tickers_and_codes():
    text = "Ticker,ISIN,Underlying ticker,Value\nA,XS01,U,5\nB,XS02,V,7\n"
    assert last(read(text, priced=["XS01", "XS02"])) == {"XS01": 5, "XS02": 7}
    assert last(read(text, priced=["U", "V"])) == {"A": 5, "B": 7}
