"""A bench report as a table."""

from tes_mqtt.bench.report import USABLE_SHARE, Report

_SECTIONS = {
    "Primitives": {
        "encrypt": "Paillier encryption",
        "add": "adding two ciphertexts",
        "decrypt": "decryption, constant-time",
        "sign": "signing",
        "verify": "verifying",
        "seal": "HPKE seal",
        "unseal": "HPKE open",
    },
    "Device": {
        "device_blinding": "blinding for a bid, while idle",
        "device_bid": "a bid, from curve to bytes",
        "device_price": "checking a price",
    },
    "Aggregator": {"aggregator_per_bid": "each bid", "mqtt_receive": "receiving it over MQTT"},
    "Coordinator": {
        "coordinator_per_cycle": "decrypting and clearing, once a cycle",
        "coordinator_per_price": "each device's price",
        "mqtt_send": "sending it over MQTT",
    },
}


def as_table(report: Report) -> str:
    lines = [
        report.machine,
        f"{report.key_bits}-bit keys, {report.signature} signatures, {report.points} prices, "
        f"room for {report.max_devices:,} devices",
    ]
    for title, rows in _SECTIONS.items():
        lines += ["", f"{title:44}{'CPU ms':>10}"]
        lines += [_row(label, f"{report.cpu_ms[name]:,.3f}") for name, label in rows.items()]
    estimate = report.estimate
    lines += [
        "",
        "Size",
        _row("ciphertexts in a bid", f"{report.ciphertexts_per_bid:,}"),
        _row("bytes in a bid", f"{report.bid_bytes:,}"),
        _row("bytes in a price", f"{report.price_bytes:,}"),
        "",
        f"Estimate for a {report.cycle_seconds:g} s cycle with a {report.gate_seconds:g} s gate",
        _row("bids that one aggregator takes", f"{estimate.bids_per_aggregator:,}"),
        _row("prices that the coordinator sends", f"{estimate.prices_per_coordinator:,}"),
        _row("devices that fit", f"{estimate.devices:,}"),
        "",
        f"The estimate gives each server one core like this, busy for {USABLE_SHARE:.0%} of its phase.",
        "It leaves out the broker, the network and memory.",
    ]
    return "\n".join(lines)


def _row(label: str, value: str) -> str:
    return f"  {label:42}{value:>10}"
