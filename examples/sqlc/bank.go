package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/examples/sqlc/store"
	"github.com/xacache/xacache/txm"
)

type bank struct {
	tm       *txm.Manager
	queries  *store.Queries
	balances *cache.Cache[int64, int64]
}

func (b bank) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /accounts", b.open)
	mux.HandleFunc("GET /accounts/{id}", b.balance)
	mux.HandleFunc("POST /transfers", b.transfer)
	return http.MaxBytesHandler(mux, 1<<10)
}

func (b bank) open(w http.ResponseWriter, r *http.Request) {
	var account store.OpenAccountParams
	if json.NewDecoder(r.Body).Decode(&account) != nil {
		http.Error(w, "send JSON with ID and Balance", http.StatusBadRequest)
		return
	}
	answer(w, b.queries.OpenAccount(r.Context(), account))
}

func (b bank) balance(w http.ResponseWriter, r *http.Request) {
	id, err := strconv.ParseInt(r.PathValue("id"), 10, 64)
	if err != nil {
		http.Error(w, "an account's id is a number", http.StatusBadRequest)
		return
	}
	switch balance, found, err := b.balances.Get(r.Context(), id); {
	case err != nil:
		answer(w, err)
	case !found:
		answer(w, pgx.ErrNoRows)
	default:
		fmt.Fprint(w, balance)
	}
}

func (b bank) transfer(w http.ResponseWriter, r *http.Request) {
	var order struct{ From, To, Amount int64 }
	if json.NewDecoder(r.Body).Decode(&order) != nil || order.Amount <= 0 {
		http.Error(w, "send JSON with From, To and a positive Amount", http.StatusBadRequest)
		return
	}
	// If the debit fails, the credit is undone in the database and in the cache.
	answer(w, b.tm.RunWith(r.Context(), txm.Options{Retries: 3}, func(ctx context.Context) error {
		if err := b.add(ctx, order.To, order.Amount); err != nil {
			return err
		}
		return b.add(ctx, order.From, -order.Amount)
	}))
}

func (b bank) add(ctx context.Context, id, amount int64) error {
	balance, err := b.queries.Add(ctx, store.AddParams{ID: id, Amount: amount})
	if err != nil {
		return err
	}
	return b.balances.Put(ctx, id, balance)
}

func answer(w http.ResponseWriter, err error) {
	const constraintViolation = "23"
	switch refusal, refused := errors.AsType[*pgconn.PgError](err); {
	case err == nil:
		w.WriteHeader(http.StatusNoContent)
	case errors.Is(err, pgx.ErrNoRows):
		http.Error(w, "no such account", http.StatusNotFound)
	case refused && strings.HasPrefix(refusal.Code, constraintViolation):
		http.Error(w, "the account exists already, or would be overdrawn", http.StatusConflict)
	default:
		log.Print(err)
		http.Error(w, "internal error", http.StatusInternalServerError)
	}
}
