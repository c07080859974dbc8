package evict

// jumping is modified LRU. Rank 0 is the next victim. The ranks form a treap
// ordered by position, so a jump of any length takes logarithmic time.
type jumping[K comparable] struct {
	jump  int
	nodes []rankNode // by slot; nodes[none] has size 0
	root  slot
}

type rankNode struct {
	left, right, parent slot
	size                int32
}

func (j *jumping[K]) offer(K, int64) (uint32, bool) { return 1, true }

func (j *jumping[K]) victim() slot {
	s := j.root
	for j.nodes[s].left != none {
		s = j.nodes[s].left
	}
	return s
}

func (j *jumping[K]) insert(s slot) {
	for len(j.nodes) <= int(s) {
		j.nodes = append(j.nodes, rankNode{})
	}
	j.insertAt(s, j.step())
}

func (j *jumping[K]) touch(s slot) {
	rank := j.rank(s) + j.step()
	j.remove(s)
	j.insertAt(s, rank)
}

func (j *jumping[K]) remove(s slot) {
	n := j.nodes[s]
	rest := j.merge(n.left, n.right)
	j.nodes[rest].parent = n.parent
	switch parent := &j.nodes[n.parent]; {
	case n.parent == none:
		j.root = rest
	case parent.left == s:
		parent.left = rest
	default:
		parent.right = rest
	}
	for p := n.parent; p != none; p = j.nodes[p].parent {
		j.nodes[p].size--
	}
}

func (j *jumping[K]) step() int {
	size := int(j.nodes[j.root].size)
	if j.jump == 0 {
		return (size + 1) / 2
	}
	return min(j.jump, size)
}

func (j *jumping[K]) rank(s slot) int {
	rank := j.nodes[j.nodes[s].left].size
	for p := j.nodes[s].parent; p != none; s, p = p, j.nodes[p].parent {
		if j.nodes[p].right == s {
			rank += j.nodes[j.nodes[p].left].size + 1
		}
	}
	return int(rank)
}

func (j *jumping[K]) insertAt(s slot, rank int) {
	j.nodes[s] = rankNode{size: 1}
	below, above := j.split(j.root, rank)
	j.root = j.merge(j.merge(below, s), above)
	j.nodes[j.root].parent = none
}

// split returns the first n ranks of the subtree at s, and the others.
func (j *jumping[K]) split(s slot, n int) (below, above slot) {
	if s == none {
		return none, none
	}
	node := j.nodes[s]
	left := int(j.nodes[node.left].size)
	if n <= left {
		below, above = j.split(node.left, n)
		return below, j.join(above, s, node.right)
	}
	below, above = j.split(node.right, n-left-1)
	return j.join(node.left, s, below), above
}

func (j *jumping[K]) merge(below, above slot) slot {
	switch {
	case below == none:
		return above
	case above == none:
		return below
	case priority(below) > priority(above):
		return j.join(j.nodes[below].left, below, j.merge(j.nodes[below].right, above))
	default:
		return j.join(j.merge(below, j.nodes[above].left), above, j.nodes[above].right)
	}
}

func (j *jumping[K]) join(left, s, right slot) slot {
	n := &j.nodes[s]
	n.left = left
	n.right = right
	n.size = j.nodes[left].size + j.nodes[right].size + 1
	j.nodes[left].parent, j.nodes[right].parent = s, s
	return s
}

// priority scatters slots, which keeps the treap balanced without randomness.
func priority(s slot) uint64 {
	x := uint64(s) * 0x9e3779b97f4a7c15
	return (x ^ x>>32) * 0xd6e8feb86659fd93
}
