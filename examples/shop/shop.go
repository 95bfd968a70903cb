package main

import (
	"context"
	"errors"
	"fmt"
	"html"
	"log"
	"net/http"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/cache/cachespec"
	"github.com/xacache/xacache/xa/postgres"
)

const schema = `
create table if not exists shop_product (id bigint primary key, name text not null, cents bigint not null);
insert into shop_product values (1, 'Tea', 400), (2, 'Cocoa', 550) on conflict do nothing`

type shop struct {
	db       *postgres.DB
	setPrice func(context.Context, SetPrice) (found bool, err error)
}

// SetPrice is the command whose ProductID the policy reads.
type SetPrice struct{ ProductID, Cents int64 }

func (s *shop) updatePrice(ctx context.Context, c SetPrice) (found bool, err error) {
	tag, err := s.db.Exec(ctx, `update shop_product set cents = $2 where id = $1`, c.ProductID, c.Cents)
	return tag.RowsAffected() > 0, err
}

func (s *shop) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /product", s.product)
	mux.HandleFunc("GET /greeting", greeting)
	mux.HandleFunc("POST /price", s.price)
	return mux
}

// number accepts one spelling only: a page for id=01 would not depend on product:1.
func number(r *http.Request, name string) (n int64, ok bool) {
	n, err := strconv.ParseInt(r.FormValue(name), 10, 64)
	return n, err == nil && n >= 0 && strconv.FormatInt(n, 10) == r.FormValue(name)
}

func (s *shop) product(w http.ResponseWriter, r *http.Request) {
	id, ok := number(r, "id")
	if !ok {
		http.Error(w, "id must be a number", http.StatusBadRequest)
		return
	}
	var name string
	var cents int64
	switch err := s.db.QueryRow(r.Context(), `select name, cents from shop_product where id = $1`, id).Scan(&name, &cents); {
	case errors.Is(err, pgx.ErrNoRows):
		http.NotFound(w, r)
		return
	case err != nil:
		fail(w, err)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", "no-cache") // a browser must ask again, and the greeting is the visitor's own
	fmt.Fprintf(w, "<h1>%s</h1>\n<p>%d cents</p>\n", html.EscapeString(name), cents)
	if err := cachespec.Include(w, r, "/greeting"); err != nil {
		log.Print(err)
	}
}

func greeting(w http.ResponseWriter, r *http.Request) {
	visitor := "stranger"
	if cookie, err := r.Cookie("visitor"); err == nil {
		visitor = cookie.Value
	}
	fmt.Fprintf(w, "<p>Welcome, %s</p>\n", html.EscapeString(visitor))
}

func (s *shop) price(w http.ResponseWriter, r *http.Request) {
	id, idOK := number(r, "id")
	cents, centsOK := number(r, "cents")
	if !idOK || !centsOK {
		http.Error(w, "id and cents must be numbers", http.StatusBadRequest)
		return
	}
	if found, err := s.setPrice(r.Context(), SetPrice{id, cents}); err != nil {
		fail(w, err)
	} else if !found {
		http.NotFound(w, r)
	}
}

func fail(w http.ResponseWriter, err error) {
	log.Print(err)
	http.Error(w, http.StatusText(http.StatusInternalServerError), http.StatusInternalServerError)
}
