"""The families of models. Each writes its variables and rows into a draft."""

from fractions import Fraction
from itertools import combinations
from math import inf

from benchmarks.accuracy.numerics.draft import MISS


def facility(d):
    """Open sites for a fixed charge, and then serve the need from them."""
    unit = d.power("unit", -2, 2) if d.random.random() < 0.3 else Fraction(1)
    m, sites, needs = d.big_m(), d.random.randint(2, 3), d.amounts(3, 15)
    is_bounded, supply = d.has("bounded", 0.5), {}
    for j in range(sites):
        top = d.amount(8, 14) + MISS if is_bounded else inf
        top = (max(needs) - d.miss) / sites if d.miss else top
        is_open = d.binary(f"open{j}", 1, d.price(5, 30))
        make = d.variable(f"make{j}", 2, d.prices(0.5, 3), upper=top * unit, unit=unit)
        d.row(f"setup{j}", {make: 1}, "<=", plus=(m, is_open))
        supply[make] = 1
    if not d.miss and d.random.random() < 0.6:
        supply[d.variable("short", 2, d.penalty(), unit=unit)] = 1
    d.row("meet", supply, d.random.choice([">=", "=="]), tuple(unit * need for need in needs))
    d.usual_risk = 2 * unit * max(needs)


def setups(d):
    """Stock up, and then pay a fixed charge for each line that must run."""
    lines = d.random.randint(1, 2)
    d.count = min(d.count, 6 // lines)  # the reference branches on every scenario's binaries
    m, needs = d.big_m(), d.amounts(4, 15)
    room = max(needs) - lines - d.miss if d.miss else d.random.choice([inf, d.amount(2, 9)])
    supply = {d.variable("stock", 1, d.price(1, 6), upper=room): 1}
    for j in range(lines):
        make = d.variable(f"make{j}", 2, d.prices(0.5, 3), upper=1 if d.miss else inf)
        d.row(f"setup{j}", {make: 1}, "<=", plus=(m, d.binary(f"on{j}", 2, d.price(2, 50))))
        supply[make] = 1
    if not d.miss and d.random.random() < 0.4:
        supply[d.variable("short", 2, d.penalty())] = 1
    d.row("meet", supply, ">=", needs)


def either_or(d):
    """Choose a level below or above a forbidden band, and then pay for missing the target."""
    m, now, below, above = d.big_m(), d.clock(), d.amount(3, 6), d.amount(9, 12)
    lower, upper = (0, 20) if d.has("bounded", 0.5) else (-inf, inf)
    if d.miss:
        lower, upper = below + d.miss, above - d.miss
    elif d.has("one branch", 0.25):
        upper = above - MISS
    level = d.variable(
        "level", 1, d.price(0, 0.5), lower=now + lower, upper=now + upper, origin=now
    )
    high = d.binary("high", 1, d.price(0, 2))
    d.row("above", {level: 1}, ">=", now + above, plus=(-m, high, True))
    d.row("below", {level: 1}, "<=", now + below, plus=(m, high))
    over, under = d.variable("over", 2, d.prices(1, 3)), d.variable("under", 2, d.penalty())
    targets = tuple(now + target for target in d.amounts(2, 13))
    d.row("aim", {level: 1, over: -1, under: 1}, "==", targets)
    d.usual_risk = 10


def scheduling(d):
    """Order jobs before their lengths are known, for the least weighted completion time."""
    jobs = range(d.random.randint(2, 3))
    d.count = min(d.count, 12 // len(jobs))
    m, now, hours = d.big_m(), d.clock(), [d.amounts(0.25, 4) for _ in jobs]
    longest = max(map(sum, zip(*hours, strict=True)))
    due = longest - d.miss if d.miss else longest + MISS if d.has("bounded", 0.4) else inf
    weights = [d.price(1, 4) for _ in jobs]
    for j in jobs:
        latest = tuple(now + due - length for length in hours[j]) if due < inf else inf
        d.variable(f"start{j}", 2, weights[j], lower=now, upper=latest, origin=now)
    for i, j in combinations(jobs, 2):
        before = d.binary(f"before{i}{j}", 1)
        for a, b in (i, j), (j, i):
            gap = {f"start{b}": 1, f"start{a}": -1}
            d.row(f"wait{a}{b}", gap, ">=", hours[a], plus=(-m, before, a == i))
    d.constant = tuple(sum(weights[j] * hours[j][s] for j in jobs) for s in range(d.count))


def minimum_batch(d):
    """Make nothing or at least a batch, and then buy what is missing."""
    m, least, needs = d.big_m(), d.amount(5, 12), d.amounts(2, 10)
    is_bounded = d.has("bounded", 0.5)
    top = least - d.miss if d.miss else 20 if is_bounded else inf
    batch, on = d.variable("batch", 1, d.price(1, 2), upper=top), d.binary("on", 1, d.price(0, 6))
    d.row("least", {batch: 1}, ">=", least, plus=(-m, on, True))
    d.row("most", {batch: 1}, "<=", plus=(d.random.choice([m, 25]), on))
    short = d.variable("short", 2, d.penalty(), upper=max(needs) - 1 if d.miss else inf)
    d.row("meet", {batch: 1, short: 1}, ">=", needs)
    d.usual_risk = 10


def newsvendor(d):
    """Stock up, then buy on a market that may have no limit, and pay a penalty for the rest."""
    needs, market = d.amounts(5, 20), d.amounts(0, 3)
    is_whole = d.has("integer stock", 0.3)
    by_truck = d.count <= 4 and not d.miss and d.has("integer recourse", 0.2)
    if d.miss:
        room = max(need - cap for need, cap in zip(needs, market, strict=True)) - d.miss
    else:
        room = d.amount(4, 9) if d.has("little room", 0.3) else inf
        market = tuple(inf if d.random.random() < 0.3 else cap for cap in market)
    stock = d.variable("stock", 1, d.prices(1, 2), upper=room, is_integer=is_whole)
    buy = d.variable("buy", 2, d.prices(2, 5))
    d.row("market", {buy: 1}, "<=", market)
    supply = {stock: 1, buy: 1}
    if by_truck:
        supply[d.variable("trucks", 2, d.price(8, 16), upper=3, is_integer=True)] = 4
    if not d.miss:
        supply[d.variable("short", 2, d.penalty())] = 1
    if has_salvage := d.has("salvage", 0.3):
        supply[d.variable("left", 2, -d.price(0.1, 0.9))] = -1
    d.row("meet", supply, "==" if has_salvage else ">=", needs)
    d.usual_risk = 10


def farmer(d):
    """Plant two crops, and then sell the harvest within a quota and beyond it, for most profit."""
    unit = d.power("unit", 3, 6) if d.random.random() < 0.5 else Fraction(1)
    acres, plots, least = d.amount(4, 9), {}, 0
    for crop in "wheat", "beets":
        yields, own_use = d.amounts(2, 4, Fraction(1, 10)), d.amount(1, 3)
        land = d.variable(f"{crop}_land", 1, d.price(150, 260), unit=unit)
        quota = unit * d.amount(4, 12)
        sold = d.variable(f"{crop}_sold", 2, d.prices(-170, -90), upper=quota, unit=unit)
        dumped = d.variable(f"{crop}_dumped", 2, -d.price(2, 10), unit=unit)
        harvest = {land: yields, sold: -1, dumped: -1}
        if not d.miss and d.random.random() < 0.5:
            harvest[d.variable(f"{crop}_bought", 2, d.price(200, 250), unit=unit)] = 1
        d.row(f"{crop}_harvest", harvest, ">=", unit * own_use)
        plots[land], least = 1, least + own_use / min(yields)
    d.row("acres", plots, "<=", unit * (least - d.miss if d.miss else acres))
    d.sign = -1


def appointments(d):
    """Book two visits, and then pay for the visitors' waiting and for overtime."""
    now, ready, lengths = d.clock(), d.amounts(0, 8), d.amounts(2, 9)
    times = {"lower": now, "origin": now}
    for j in range(2):
        waiting = d.price(0.5, 2)
        slot = d.variable(f"slot{j}", 1, -waiting, **times)
        start = d.variable(f"start{j}", 2, waiting + d.price(0.1, 1), **times)
        d.row(f"booked{j}", {start: 1, slot: -1}, ">=")
    d.row("ready", {"start0": 1}, ">=", tuple(now + delay for delay in ready))
    d.row("in_turn", {"start1": 1, "start0": -1}, ">=", lengths)
    last = max(map(sum, zip(ready, lengths, strict=True)))
    if d.miss:
        d.row("closing", {"start1": 1}, "<=", now + last - d.miss)
    else:
        overtime = d.variable("overtime", 2, d.penalty())
        d.row("closing", {"start1": 1, overtime: -1}, "<=", now + last + d.amount(-2, 4))
    d.usual_risk = 25


#: Newsvendors stand twice, since they have the most features.
FAMILIES = (
    *(facility, setups, either_or, scheduling, minimum_batch),
    *(newsvendor, farmer, appointments, newsvendor),
)
