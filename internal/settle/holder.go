package settle

import (
	"context"

	"github.com/xacache/xacache/internal/participant"
)

// commitHolder commits the holder's branch ahead of the others, unless it was the one that decided.
func (n *Node) commitHolder(ctx context.Context, j *Job) error {
	if j.Holder == "" || j.Outcome != participant.Committed {
		return nil
	}
	for _, b := range j.Branches {
		if b.Name == j.Holder && b.State != Done {
			n.complete(ctx, j, b)
			return failures([]*Branch{b})
		}
	}
	return nil
}

// releaseKeys tells the holder that the job's rows are all there, or as many as ever will be. One that the
// program no longer has was given up by an operator, or its own branch would have held the job back.
func (n *Node) releaseKeys(ctx context.Context, j *Job) error {
	resource, doubtful := n.Resources[j.Holder], j.doubtful()
	if resource == nil || j.Outcome != participant.Committed && !doubtful {
		return nil
	}
	if holder, ok := resource.Database.(participant.Holder); ok {
		if err := holder.ReleaseKeys(ctx, j.ID, doubtful); err != nil {
			return &Failure{j.Holder, err}
		}
	}
	j.Holder = ""
	return nil
}
