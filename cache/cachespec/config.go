package cachespec

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/httpcache"
)

// Config is what a policy needs from the program. The zero value works.
type Config struct {
	// Application keeps this policy's results apart from those of other policies on the same manager.
	Application string
	// Storage is that of every cache instance that is not in Instances.
	Storage Storage
	// Instances gives the storage of cache instances by name.
	Instances map[string]Storage

	// ContextRoot is the path, such as /shop, to which the names of pages are relative.
	ContextRoot string
	// Servlets maps the URL patterns of a web.xml to class names, for entries that name a handler by its
	// class. A pattern is an exact path, a prefix such as /store/*, an extension such as *.do, or / for the
	// rest. A prefix also divides the path into its servletpath and pathInfo.
	Servlets map[string]string
	// Attributes names the request attributes that the program sets. A rule fails for want of a required one
	// only if it is named here, or some request has had it. Until then nothing may set it, so the request is
	// not cached. Unless this is nil, [Check] and [New] warn of each required attribute that it lacks.
	Attributes []string
	// Session returns a value from the request's session, or nil. It must not create a session.
	Session func(r *http.Request, name string) any
	// SessionID returns the id of the request's session, or "".
	SessionID func(r *http.Request) string

	// IDGenerators are the functions that <idgenerator> can name. Without ok, the rule does not pass.
	IDGenerators map[string]func(Call) (id string, ok bool)
	// MetadataGenerators are those that <metadatagenerator> can name. One runs on each miss.
	MetadataGenerators map[string]func(Call, *Metadata)
	// InvalidationGenerators are those that <invalidationgenerator> can name.
	InvalidationGenerators map[string]func(Call) (ids []string)

	// ExternalCaches holds a purge function for each cache in front of this one, by the name that the
	// ExternalCache property gives it. Each is called with the ids that were invalidated, after the commit
	// and before Commit returns. Its error is logged.
	ExternalCaches map[string]func(ctx context.Context, ids []string) error

	// Shareable says whether a response may be given to other clients. The default refuses the statuses
	// 401, 403, 407, 429 and 5xx, and Cache-Control's private and no-store. The header's keys are canonical.
	// A status that concerns one request, such as 201 or 409, is never stored.
	Shareable func(status int, header http.Header) bool
	// IgnoreVary stores one response for an id whatever its Vary header says.
	IgnoreVary bool
	// IgnoreAuthorization caches requests that carry credentials under rules that do not key on them, and
	// leaves client certificates out of keys.
	IgnoreAuthorization bool

	// MaxRequestBytes limits the request body that is read to build ids. The default is 1 MiB.
	MaxRequestBytes int64
	// MaxResponseBytes limits a stored response or result. The default is 4 MiB.
	MaxResponseBytes int64
	// MaxWait is how long misses wait for the one that is making their result, before one of them starts afresh
	// and the others wait for that too. The default is 10 seconds, and the manager's LoadTimeout caps it.
	MaxWait time.Duration
	// Logger gets the policy's warnings, and failures that no caller can be told of. The default is
	// slog.Default.
	Logger *slog.Logger
}

// Storage sizes the cache behind one instance. The first policy to use an instance of a manager decides.
type Storage struct {
	// MaxBytes limits the memory that the results take. The default is 64 MiB.
	MaxBytes int64
	// Overflow moves evicted results to the manager's log, which it then needs.
	Overflow bool
	// Durable keeps results in the manager's log, across restarts too.
	Durable bool
	// MaxDiskBytes limits what either puts there. Zero means no limit.
	MaxDiskBytes int64
}

// Call is what a generator is asked about: a request or a command.
type Call struct {
	// Request is a copy, whose body and form the generator may read. It is nil for a command.
	Request *http.Request
	// Command is nil for a request.
	Command any
	// Result is the command's result, for a metadata generator or a delayed invalidation.
	Result any
}

// Metadata is how a result will be kept. A generator finds the rule's settings in it, and may change them.
type Metadata struct {
	Timeout, Inactivity time.Duration
	Priority            int
	DependencyIDs       []string
	// These are as in [Properties].
	DoNotCache, MemoryOnly, EdgeCacheable bool
	ExternalCache                         string
	Sharing                               cache.Sharing
}

func (c Config) withDefaults() *Config {
	c.MaxRequestBytes = cmp.Or(c.MaxRequestBytes, 1<<20)
	c.MaxResponseBytes = cmp.Or(c.MaxResponseBytes, 4<<20)
	c.MaxWait = cmp.Or(c.MaxWait, 10*time.Second)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	if c.Shareable == nil {
		c.Shareable = httpcache.Shareable
	}
	return &c
}
