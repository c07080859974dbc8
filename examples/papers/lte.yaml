# LTE: the network keeps one copy of each content, and moves it when that saves more than
# the move costs. The time between plans grows while the demand is steady.
version: 1
plan:
  strategy: single-copy   # needs an LP solver
  objective: delay        # each link's delay_ms is its cost
  origin_delay_ms: 20
  link_limits: true
  prefetch: true          # a move is a copy from the former holder
  placed_only: true
period: {min: 1m, max: 1h, increase: 1m, decrease: 0.5, tolerance: 0.05}
relocation: {method: hybrid, rule_lifetime: 10m, rule_cost: 1}
links:
  - {a: tokyo, b: osaka, delay_ms: 4, bandwidth: 10Gbps}
  - {a: tokyo, b: sendai, delay_ms: 2, bandwidth: 10Gbps}
  - {a: osaka, b: fukuoka, delay_ms: 3, bandwidth: 10Gbps}
nodes:
  - {name: tokyo, id: 1, switch: {address: "127.0.0.1:19561"}, egress: true}
  - {name: osaka, id: 2, switch: {address: "127.0.0.1:19562"}}
  - {name: sendai, id: 3, switch: {address: "127.0.0.1:19563"}}
  - {name: fukuoka, id: 4, switch: {address: "127.0.0.1:19564"}}
