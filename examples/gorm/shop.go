package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"gorm.io/gorm"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
)

// Product is an ordinary GORM model.
type Product struct {
	Name  string `gorm:"primaryKey;size:40"`
	Price int
}

type shop struct {
	orm     *gorm.DB
	prices  *cache.Cache[string, int]
	tm      *txm.Manager
	closers []io.Closer
}

func (s shop) close() {
	for _, closer := range slices.Backward(s.closers) {
		closer.Close()
	}
}

var errChangedMind = errors.New("changed our mind")

// list saves a product, and caches its price.
func (s shop) list(orm *gorm.DB, name string, price int) error {
	if err := orm.Save(&Product{name, price}).Error; err != nil {
		return err
	}
	return s.prices.Put(orm.Statement.Context, name, price)
}

// listAndRegret is list, followed by a failure.
func (s shop) listAndRegret(orm *gorm.DB, name string, price int) error {
	if err := s.list(orm, name, price); err != nil {
		return err
	}
	return errChangedMind
}

func forgive(err error) error {
	if errors.Is(err, errChangedMind) {
		return nil
	}
	return err
}

func (s shop) tour(ctx context.Context, out io.Writer) error {
	for _, work := range []func(*gorm.DB) error{
		// GORM wraps each write in a transaction of its own. That becomes part of ours,
		func(orm *gorm.DB) error { return s.list(orm, "apple", 1) },
		// so it does not outlast a failure of ours.
		func(orm *gorm.DB) error { return s.listAndRegret(orm, "bread", 2) },
		// A Transaction that fails undoes its cache writes too, and ours goes on.
		func(orm *gorm.DB) error {
			return forgive(orm.Transaction(func(tx *gorm.DB) error { return s.listAndRegret(tx, "cheese", 3) }))
		},
		// So does a nested one.
		func(orm *gorm.DB) error {
			return orm.Transaction(func(tx *gorm.DB) error {
				if err := s.list(tx, "dates", 4); err != nil {
					return err
				}
				return forgive(tx.Transaction(func(tx *gorm.DB) error { return s.listAndRegret(tx, "dates", 400) }))
			})
		},
	} {
		err := s.tm.Run(ctx, func(ctx context.Context) error {
			return work(s.orm.WithContext(ctx))
		})
		if forgive(err) != nil {
			return err
		}
	}
	return s.report(ctx, out, "apple", "bread", "cheese", "dates")
}

// report prints zero for a price that is missing.
func (s shop) report(ctx context.Context, out io.Writer, names ...string) error {
	for _, name := range names {
		var product Product
		if err := s.orm.WithContext(ctx).Where("name = ?", name).Find(&product).Error; err != nil {
			return err
		}
		cached, _, err := s.prices.Get(ctx, name)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s: database %d, cache %d\n", name, product.Price, cached)
	}
	return nil
}
