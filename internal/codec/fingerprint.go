package codec

import (
	"fmt"
	"hash/fnv"
)

// fingerprint hashes the stored shape of root. What it hashes is part of the stored format.
//
// It names each distinct shape once, so the work stays small for types that refer to each other,
// and it does not matter whether two parts of one shape have one Go type or two.
func fingerprint(root plan) uint64 { return hashShapes(root, plan.shape) }

// shapeFunc describes a plan as its shape method does, with the same parts.
type shapeFunc func(plan) (label string, parts []plan)

func hashShapes(root plan, shape shapeFunc) uint64 {
	classes := classify(reachable(root), shape)
	h := fnv.New64a()
	numbers := map[int]int{} // of the classes, in order of appearance
	var write func(plan)
	write = func(p plan) {
		if n, ok := numbers[classes[p]]; ok {
			_, _ = fmt.Fprintf(h, "#%d ", n)
			return
		}
		numbers[classes[p]] = len(numbers)
		label, parts := shape(p)
		_, _ = fmt.Fprintf(h, "%s ", label)
		for _, part := range parts {
			write(part)
		}
	}
	write(root)
	return h.Sum64()
}

func reachable(root plan) []plan {
	plans, seen := []plan{root}, map[plan]bool{root: true}
	for i := 0; i < len(plans); i++ {
		_, parts := plans[i].shape()
		for _, part := range parts {
			if !seen[part] {
				seen[part] = true
				plans = append(plans, part)
			}
		}
	}
	return plans
}

// classify gives two plans the same number if they have the same shape at every depth.
// It starts with one class and splits by label and by the classes of the parts, until nothing splits.
func classify(plans []plan, shape shapeFunc) map[plan]int {
	classes, count := map[plan]int{}, 1
	for {
		refined, signatures := map[plan]int{}, map[string]int{}
		for _, p := range plans {
			signature, parts := shape(p)
			for _, part := range parts {
				signature += fmt.Sprint(" ", classes[part])
			}
			if _, ok := signatures[signature]; !ok {
				signatures[signature] = len(signatures)
			}
			refined[p] = signatures[signature]
		}
		if len(signatures) == count {
			return refined
		}
		classes, count = refined, len(signatures)
	}
}
