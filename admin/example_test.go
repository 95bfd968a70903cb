package admin_test

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/xacache/xacache/admin"
	"github.com/xacache/xacache/txm"
)

func Example() {
	tm, err := txm.Open(context.Background(), txm.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer tm.Close()

	secret := []byte(os.Getenv("ADMIN_PASSWORD"))
	mux := http.NewServeMux()
	mux.Handle("/admin/", admin.New(tm, admin.Config{
		Authorize: func(r *http.Request, _ string) (operator string, err error) {
			name, password, _ := r.BasicAuth()
			if len(secret) == 0 || subtle.ConstantTimeCompare([]byte(password), secret) != 1 {
				return "", errors.New("wrong password")
			}
			return name, nil
		},
	}))

	reply := httptest.NewRecorder()
	mux.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/admin/ready", nil))
	fmt.Print(reply.Code, " ", reply.Body)
	// Output: 200 ready
}
