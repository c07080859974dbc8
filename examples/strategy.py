#!/usr/bin/env python3
"""A placement strategy: one copy of each content, near those who ask for it.

    huecache plan --strategy exec:examples/strategy.py ...

The problem comes on standard input and the plan goes to standard output.
docs/plan/own-strategy.md describes both.
"""

import json
import sys
from typing import Any


def saving(problem: Any, content: Any, cache: str) -> float:
    """Return the link crossings that a copy saves, for each byte of it."""
    total = 0.0
    for node, requests in content["requests"].items():
        hops = problem["hops"][node]
        if cache in hops:
            egress = problem["nearest_egress"][node]
            miss = hops[egress] + problem["transit_cost"]
            total += requests * max(0, miss - hops[cache])
    return total


def popularity(content: Any) -> float:
    return float(sum(content["requests"].values()))


def plan(problem: Any) -> dict[str, list[str]]:
    room = {node["name"]: node["capacity"] for node in problem["nodes"]}
    placement = {}
    for content in sorted(problem["contents"], key=popularity, reverse=True):
        fitting = [n for n in room if 0 < content["size"] <= room[n]]
        if fitting:
            best = max(fitting, key=lambda n: saving(problem, content, n))
            room[best] -= content["size"]
            placement[content["name"]] = [best]
    return placement


if __name__ == "__main__":
    json.dump({"placement": plan(json.load(sys.stdin))}, sys.stdout)
