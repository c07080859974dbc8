package routes

import (
	"bytes"
	"context"
	"io"
	"net/http"
)

// maxReason bounds how much of a check's answer is logged.
const maxReason = 1024

// shouldAnnounce runs the checks. A refusal withdraws the node at once. Without an answer,
// it stays as it is for maxUnanswered rounds.
func (k *keeper) shouldAnnounce(ctx context.Context, checks []string, announced bool) bool {
	var silence error
	for _, url := range checks {
		status, reason, err := k.get(ctx, url)
		if err != nil {
			silence = err
			continue
		}
		if status != http.StatusOK {
			if announced {
				k.log.Warn("withdrawing this node", "check", url, "reason", reason)
			}
			return false
		}
	}
	if silence == nil {
		k.unanswered = 0
		return true
	}
	k.unanswered++
	if k.unanswered <= maxUnanswered || ctx.Err() != nil {
		return announced
	}
	if announced {
		k.log.Warn("withdrawing this node", "reason", silence)
	}
	return false
}

func (k *keeper) get(ctx context.Context, url string) (status int, body string, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return 0, "", err
	}
	response, err := k.client.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, maxReason))
	return response.StatusCode, string(bytes.TrimSpace(text)), err
}
