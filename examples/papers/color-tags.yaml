# Color tags: a request goes to the nearest cache whose color is in the content's tag.
# Each cache keeps the contents of its color by LFU. It reserves a tenth of its space
# for new content, which it keeps by modified LRU.
version: 1
plan:
  strategy: color
  colors: 4
  separators: gamma
  split: 0.1
links:
  - {a: tokyo, b: osaka, delay_ms: 4}
  - {a: tokyo, b: sendai, delay_ms: 2}
  - {a: osaka, b: fukuoka, delay_ms: 3}
nodes:
  - {name: tokyo, id: 1, switch: {address: "127.0.0.1:19561"}, egress: true}
  - {name: osaka, id: 2, switch: {address: "127.0.0.1:19562"}}
  - {name: sendai, id: 3, switch: {address: "127.0.0.1:19563"}}
  - {name: fukuoka, id: 4, switch: {address: "127.0.0.1:19564"}}
