package admin

import (
	"encoding/json"
	"errors"
	"log/slog"
	"mime"
	"net/http"

	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/xa"
)

const maxRequestBytes = 16 << 10

func (h *handler) serveAction(w http.ResponseWriter, r *http.Request, action ops.Action) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", "POST")
		writeError(w, http.StatusMethodNotAllowed, "an action takes POST")
		return
	}
	logger := h.Logger.With("action", string(action), "remote", r.RemoteAddr)
	operator, shown, err := h.admit(r, action)
	if err != nil {
		logger.Warn("xacache: operator's action denied", "error", ops.Redact(err.Error()))
		writeError(w, http.StatusForbidden, shown)
		return
	}
	request := ops.Request{Action: action}
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequestBytes))
	decoder.DisallowUnknownFields() // a misspelt "preview" must not act
	if err := decoder.Decode(&request); err != nil {
		writeError(w, http.StatusBadRequest, "the body must be one JSON object of at most 16 KiB: "+err.Error())
		return
	}

	plan, err := h.desk.Do(xa.NewContext(r.Context(), nil), request)
	if !request.Preview {
		logOutcome(logger.With("operator", operator), request, plan, err)
	}
	refusal, refused := errors.AsType[*ops.Refusal](err)
	switch {
	case err == nil:
		writeJSON(w, http.StatusOK, plan)
	case !refused:
		writeError(w, http.StatusInternalServerError, err.Error())
	case refusal.NotFound:
		writeError(w, http.StatusNotFound, err.Error())
	default:
		writeError(w, http.StatusConflict, err.Error())
	}
}

// admit returns who is acting, or else what to tell the client and what to log.
func (h *handler) admit(r *http.Request, action ops.Action) (operator, shown string, err error) {
	kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	switch {
	case h.Authorize == nil:
		shown = "this handler is read-only; set admin.Config.Authorize to allow actions"
	case h.origins.Check(r) != nil:
		shown = "the request comes from another origin"
	case kind != "application/json": // which no form can send, whatever the browser's age
		shown = "an action's Content-Type must be application/json"
	default:
		operator, err = h.Authorize(r, string(action))
		return operator, "the service did not authorize this action", err
	}
	return "", shown, errors.New(shown)
}

func logOutcome(logger *slog.Logger, request ops.Request, plan ops.Plan, err error) {
	logger = logger.With("target", ops.Redact(request.Target), "decision", string(request.Decision), "force", request.Force)
	if err != nil {
		logger.Warn("xacache: operator's action failed", "error", ops.Redact(err.Error()))
	} else {
		logger.Info("xacache: operator's action done", "steps", plan.Steps, "result", plan.Result)
	}
}
