// Command protobuf caches protobuf messages.
package main

import (
	"context"
	"fmt"
	"log"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/xacache/xacache/cache"
)

// ProtoCodec stores messages of a generated type M, such as *pb.Order.
type ProtoCodec[M proto.Message] struct{}

// Encode implements cache.Codec.
func (ProtoCodec[M]) Encode(message M) ([]byte, error) {
	return proto.MarshalOptions{Deterministic: true}.Marshal(message)
}

// Decode implements cache.Codec.
func (ProtoCodec[M]) Decode(data []byte) (message M, err error) {
	message = message.ProtoReflect().New().Interface().(M)
	return message, proto.Unmarshal(data, message)
}

// Equal tells the cache which messages hold the same data.
func (ProtoCodec[M]) Equal(a, b M) bool { return proto.Equal(a, b) }

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	caches, err := cache.NewManager(cache.ManagerConfig{})
	if err != nil {
		return err
	}
	defer caches.Close()
	profiles, err := cache.Create(caches, "profiles", cache.Config[string, *structpb.Struct]{
		AutoCommit: true,
		Codec:      ProtoCodec[*structpb.Struct]{},
	})
	if err != nil {
		return err
	}
	profile := &structpb.Struct{Fields: map[string]*structpb.Value{"plan": structpb.NewStringValue("gold")}}
	if err := profiles.Put(ctx, "ann", profile); err != nil {
		return err
	}
	profile, _, err = profiles.Get(ctx, "ann")
	fmt.Println(profile.AsMap())
	return err
}
