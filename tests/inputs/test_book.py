import gzip
import io
import random
import re
import zipfile
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tes_mqtt.errors import UserError
from tes_mqtt.inputs.book import read_book
from tes_mqtt.inputs.prices.reader import read_prices
from tes_mqtt.inputs.weather.reader import read_weather
from tes_mqtt.market.curves import Order, Side
from tests.inputs.forms import FORMS, cleared, save, workbook, write
from tests.needs import shared_file

HEADER = "side,price,quantity"
ROWS = [
    ["bidder", "side", "price [EUR/MWh]", "quantity (kW)"],
    ["Zoë Müller", "buy", Decimal("0.3"), Decimal("1.001")],
    ["=1+1", "Offer", Decimal("-0.05"), Decimal("3922.5")],
    ["#1", "ask", Decimal("0.1"), Decimal("4000")],
    ["<b>", "demand", Decimal("0.25"), Decimal("0")],
]


def orders(book):
    return [(order.price, order.quantity) for each in book.curves.values() for order in each]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_book(tmp_path, form):
    book = read_book(save(tmp_path, form, ROWS))
    sides = [Side.DEMAND, Side.SUPPLY, Side.SUPPLY, Side.DEMAND]
    assert list(book.curves.items()) == [
        ((row[0], side), [Order(*row[2:])]) for row, side in zip(ROWS[1:], sides, strict=True)
    ]
    assert (book.decimals, book.price_unit.upper(), book.quantity_unit.upper()) == (3, "EUR/MWH", "KW")


def test_omie_book_clears_at_the_published_price():
    book = read_book(shared_file("data/bids/OfferAndDemandCurve_1_20090102.TXT"))
    assert (len(orders(book)), book.warnings) == (699, ())
    assert list(book.curves) == [("buy", Side.DEMAND), ("sell", Side.SUPPLY)]
    assert cleared(book) == (Decimal("5.369"), Decimal("25312.1"))


@pytest.mark.parametrize(
    ("lines", "flag", "quantity"),
    [
        ([HEADER, "buy,1,1.001"], None, "1.001"),
        ([HEADER, "buy,1,1.001"], "comma", "1.001"),
        ([HEADER, 'buy,0.5,"1,001"'], None, "1001"),
        ([HEADER, "buy,1,0.30000000000000004"], None, "0.3"),
        ([HEADER, "buy,1,4000.000000000001"], None, "4000"),
        ([HEADER, "buy,1,1234.123456789012"], None, "1234.123456789012"),
        ([HEADER, "buy,1,1e-3"], None, "0.001"),
        ([HEADER, ",€/kWh,kW", "buy,€1,2"], None, "2"),
        (["side;price;quantity", "buy;1;1.234"], "point", "1.234"),
        (["side;price;quantity", "buy;1;1.234"], "comma", "1234"),
        (["side;price;quantity", "buy;0,5;1.234"], "point", "1234"),
        (["side;price;quantity", "buy;1;1.234", "buy;1;0.125"], None, "1.234"),
        (["side;price;quantity", "buy;1;1\xa0234,5"], None, "1234.5"),
    ],
)
def test_number_style_follows_the_evidence_then_the_flag(tmp_path, lines, flag, quantity):
    assert orders(read_book(write(tmp_path, *lines), decimal=flag))[0][1] == Decimal(quantity)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            ["side;price;quantity", "buy;1;1.234"],
            "line 2: the quantity '1.234' could be 1.234 (--decimal point)",
        ),
        ([HEADER, 'buy,1,"1,234"'], "1234 (--decimal point) or 1.234 (--decimal comma)"),
        (["side;price;quantity", "buy;1;1.5", "buy;1;2,5"], "line 3: the quantity '2,5' and '1.5' on line 2"),
        ([HEADER, "buy,1,5,10"], "line 2: the row has 4 cells and the header has 3"),
        ([HEADER + ",", "buy,1,5,10,"], "line 2: the row has 4 cells"),
        ([HEADER + ",note", 'buy,1,5,"oops', "sell,1,5"], "line 2: a quotation mark"),
        ([HEADER, "", "buy,1,NaN"], "line 3: the quantity 'NaN' is not a finite number"),
        ([HEADER, "buy,inf,1"], "line 2: the price 'inf'"),
        ([HEADER, "buy,1,-1"], "line 2: the quantity -1 is negative"),
        ([HEADER, "buy,1"], "line 2: the quantity is empty"),
        ([HEADER, "buy,1,1e99"], "limit of 10^15"),
        ([HEADER, "buy,1,1e-20"], "over 12 decimals"),
        ([HEADER, "hold,1,1"], "line 2: the side 'hold'"),
        (["price,side,quantity", "#N/A,buy,1"], "line 2: the price '#N/A'"),
        ([HEADER], "no orders"),
        (["title", "side,prize,quantity"], "line 2: no price column"),
        (["side,price,Price (EUR),quantity"], "could both be the price"),
        (["buy,1,1"], "found no header row"),
        ([HEADER, "x" * 100_001], "line 2: the line is longer than the limit"),
    ],
)
def test_mistakes_name_file_line_and_cause(tmp_path, lines, message):
    with pytest.raises(UserError, match=rf"input\.dat.*{re.escape(message)}"):
        read_book(write(tmp_path, *lines))


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, size in members.items():
            archive.writestr(name, bytes(size))
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "empty"),
        (lambda: b"\xef\xbb\xbf\r\n \r\n", "empty"),
        (lambda: random.Random(1).randbytes(5000), "binary"),
        (lambda: gzip.compress(b"a")[:-9], "damaged"),
        (lambda: gzip.compress(gzip.compress(b"a")), "an archive inside an archive"),
        (lambda: b'\xef\xbb\xbf {"time": [1], "price": [2]}', "this is JSON"),
        (lambda: b"[" + b'{"a": 1},' * 20_000, "this is JSON"),
        (lambda: '<?xml version="1.0"?><Prices/>'.encode("utf-16"), "this is XML"),
        (lambda: b"<html><body><table>", "this is HTML"),
        (lambda: b"\xd0\xcf\x11\xe0", "old .xls"),
        (lambda: zipped(a=1, b=1), "no .xlsx workbook, and holds 2 files: 'a', 'b'"),
        (lambda: zipped(**{"xl/workbook.xml": 65_000_000}), "unpacks to more than the limit"),
        (lambda: workbook(ROWS)[:-200], "damaged"),
        (lambda: workbook(ROWS, ROWS), "could both be meant"),
        (lambda: f"{HEADER},bidder\nbuy,1,1,Борис".encode("cp1251"), "line 2: .*save it as UTF-8"),
        (lambda: f"{HEADER},bidder\nbuy,1,1,Zoë é\n".encode() + b"\xe9\n", "line 3: .*save it as UTF-8"),
    ],
)
@pytest.mark.parametrize("reader", [read_book, read_prices, read_weather])
def test_files_that_are_no_table(tmp_path, content, message, reader):
    (tmp_path / "f").write_bytes(content())
    if message == "could both be meant" and reader is not read_book:
        message = "no time"
    with pytest.raises(UserError, match=message):
        reader(tmp_path / "f")


def test_grid_defaults_to_what_the_book_needs(tmp_path):
    book = read_book(write(tmp_path, HEADER, "buy,0.35,1", "sell,-0.05,1", "sell,0.15,1"))
    assert book.grid(None, None, None).prices == (Decimal("-0.05"), Decimal("0.15"), Decimal("0.35"))
    assert book.grid(Decimal(0), None, None).step == Decimal("0.05")
    assert book.grid(None, Decimal(1), Decimal("0.01")).points == 106
    with pytest.raises(UserError, match="below the lowest"):
        book.grid(Decimal(1), Decimal(0), None)
    with pytest.raises(UserError, match="above zero"):
        book.grid(None, None, Decimal(0))


def test_one_price_and_too_many(tmp_path):
    assert read_book(write(tmp_path, HEADER, "buy,7,1")).grid().prices == (7,)
    book = read_book(write(tmp_path, HEADER, "buy,99999,1", "sell,0,1", "sell,0.000000001,1"))
    with pytest.raises(UserError, match="--price-step"):
        book.grid()
    assert book.grid(step=Decimal(1)).points == 100_000


@settings(max_examples=60)
@given(st.decimals(0, 10**9, places=3), st.sampled_from(sorted(set(FORMS) - {"xlsx"})))
def test_a_quantity_is_read_exactly_or_not_at_all(tmp_path, quantity, form):
    path = save(tmp_path, form, [HEADER.split(","), ["buy", Decimal(1), quantity]])
    try:
        assert orders(read_book(path)) == [(1, quantity)]
    except UserError as error:
        assert "--decimal" in str(error)
        assert orders(read_book(path, decimal="comma" if "german" in form else "point")) == [(1, quantity)]
