import csv
import itertools
import json
from decimal import Decimal

import pytest

from tes_mqtt.inputs.book import read_book
from tes_mqtt.market_choices import Cryptography
from tes_mqtt.testbed.one_auction import clear_book
from tes_mqtt.transport.embedded_broker import free_port
from tests.needs import shared_file
from tests.processes import tes

BOOK = "side,price,quantity,bidder\n"
BOOK += "buy,4,5.5,=1+1\nbuy,4,5.5,Zoë Å\nbuy,1,9,Zoë Å\nsell,3,4,<b>\nsell,-2,4.5,a/#\n"
ALLOCATIONS = {"=1+1": Decimal("4.25"), "Zoë Å": Decimal("4.25"), "<b>": 4, "a/#": Decimal("4.5")}


@pytest.fixture
def book(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text(BOOK, encoding="utf-8")
    return path


def as_json(*arguments):
    return json.loads(tes("clear", *arguments, "--json").stdout, parse_float=Decimal)


def test_omies_matched_book_gives_the_published_price(tmp_path):
    lines = shared_file("data/bids/OfferAndDemandCurve_1_20090102.TXT").read_text("latin-1").splitlines()
    matched = [row for row in (line.split(";") for line in lines[3:]) if row[7:8] == ["C"]]
    assert len(matched) == 699
    rows = [f"{'buy' if row[4] == 'C' else 'sell'};{row[6]};{row[5]}" for row in matched]
    (tmp_path / "omie.csv").write_text("\n".join(["side;price;quantity", *rows]))
    quantity = Decimal("25312.1")
    assert as_json(tmp_path / "omie.csv") == {
        "status": "cleared",
        "price": Decimal("5.369"),
        "quantity": quantity,
        "allocations": {"buy": quantity, "sell": quantity},
    }


def test_the_reference_books_give_their_answers(tmp_path):
    cases = json.loads(shared_file("reference/clearing.json").read_text(), parse_float=Decimal)["cases"]
    assert len(cases) == 9
    for case in cases:
        path = tmp_path / f"{case['id']}.csv"
        path.write_text(
            "side,price,quantity\n"
            + "".join(f"{side},{price},{size}\n" for side, price, size in case["bids"])
        )
        book = read_book(path)
        result = clear_book(book, book.grid(), Cryptography(), None)
        assert (result.status, result.price, result.quantity) == (
            case["status"],
            case["price"],
            case["quantity"],
        )


@pytest.mark.parametrize(
    ("scheme", "method", "signature"),
    list(itertools.product(["block", "pointwise"], ["auction", "iterative"], ["ed25519", "paillier"])),
)
@pytest.mark.slow
def test_every_combination_gives_the_plain_answer_through_the_embedded_broker(
    book, scheme, method, signature
):
    assert as_json(book, "--scheme", scheme, "--method", method, "--signature", signature) == {
        "status": "cleared",
        "price": 4,
        "quantity": Decimal("8.5"),
        "allocations": ALLOCATIONS,
    }


@pytest.mark.slow
def test_names_stay_text_in_the_table_and_the_files(book, mosquitto, tmp_path):
    printed = tes("clear", book, "--broker", mosquitto.url, "--out", tmp_path / "out").stdout
    assert "price     4\n" in printed
    assert "=1+1    buy        4.25\n" in printed
    with (tmp_path / "out/allocations.csv").open(encoding="utf-8-sig", newline="") as stream:
        assert [row["bidder"] for row in csv.DictReader(stream)] == ["'=1+1", "Zoë Å", "<b>", "a/#"]
    assert (tmp_path / "out/curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_bidder_on_both_sides_has_two_allocations_and_no_escape_reaches_the_terminal(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text("side,price,quantity,bidder\nbuy,9,3,a\nsell,1,2,a\nsell,2,5,a (buy)\nbuy,0,1,\x1b[2J\n")
    assert as_json(path)["allocations"] == {"a (buy) (buy)": 3, "a (sell)": 2, "a (buy)": 1, "\x1b[2J": 0}
    assert "\x1b" not in tes("clear", path).stdout


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--price-step", "0.00001"], "100,000"),
        (["--price-min", "cheap"], "--price-min cheap"),
        (["--key-bits", "512"], "--key-bits must be"),
        (["--broker", "http://127.0.0.1"], "mqtt://HOST"),
        (["--broker", "mqtt://me:secret@127.0.0.1"], "must not hold a user name"),
        (["--broker", "mqtt://127.0.0.1:{port}"], "cannot use the broker"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(book, flags, cause):
    done = tes("clear", book, *(flag.format(port=free_port()) for flag in flags), status=2)
    assert cause in done.stderr
    assert "secret" not in done.stderr
    assert done.stdout == ""
