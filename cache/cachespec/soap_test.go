package cachespec_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache/cachespec"
)

func envelope(header, operation, parts string) string {
	return fmt.Sprintf(`<e:Envelope xmlns:e="http://schemas.xmlsoap.org/soap/envelope/"><e:Header>%s</e:Header>`+
		`<e:Body><w:%s xmlns:w="urn:weather">%s</w:%[2]s></e:Body></e:Envelope>`, header, operation, parts)
}

func call(body string) *http.Request {
	return request(http.MethodPost, "/soap", body, "Content-Type", "text/xml", "SOAPAction", `"urn:ask"`)
}

func TestSOAPComponents(t *testing.T) {
	body := envelope(`<region e:actor="com.ibm.websphere.cache">north</region><trace>1</trace>`, "forecast", `<city> Oslo </city><day href="#d"/>`)
	for _, class := range []string{"webservice", "JAXRPCClient"} {
		for rule, want := range map[string]string{
			component("SOAPAction", "", "<value>urn:ask</value>"):                    ":SOAPAction=urn:ask",
			component("serviceOperation", "", "<value>urn:weather:forecast</value>"): ":serviceOperation=urn:weather:forecast",
			component("operation", "", "<value>forecast</value>"):                    ":operation=urn:weather:forecast",
			component("operation", "", "<value>urn:other:forecast</value>"):          "",
			component("serviceOperationParameter", "city"):                           ":city=Oslo",
			component("part", "city"):                                                ":city=Oslo",
			component("part", "town"):                                                "",
			component("part", "day", optional):                                       "",
			component("SOAPHeaderEntry", "region"):                                   ":region=north",
			component("SOAPHeaderEntry", "trace"):                                    "",
			component("SOAPEnvelope", "Literal"):                                     ":Literal=" + body,
			component("SOAPEnvelope", "hash"):                                        fmt.Sprintf(":hash=%x", sha256.Sum256([]byte(body))),
		} {
			if want != "" {
				want = "/soap" + want + ":requestType=POST"
			}
			assert.Equal(t, want, explain(t, cachespec.Config{}, call(body), entry(class, "/soap", cacheID(rule))).CacheID, rule)
		}
	}
	soap12 := request(http.MethodPost, "/soap", body, "Content-Type", `application/soap+xml; action="urn:new"`)
	assert.Contains(t, explain(t, cachespec.Config{}, soap12, entry("webservice", "/soap", cacheID(component("SOAPAction", "")))).CacheID, "=urn:new")
}

// weather caches forecasts by city, and lets a report invalidate them.
func weather(class, name string) string {
	is := func(operation string) string { return component("operation", "", "<value>"+operation+"</value>") }
	city := component("part", "city")
	return entry(class, name, cacheID(is("forecast"), city), dependency("city", city), invalidation("city", with("ignore-value", is("report")), city))
}

// checkWeather drives a service through a cache, by a function that returns the body of the answer.
func checkWeather(t *testing.T, s *site, send func(body string) string) {
	s.mux.HandleFunc("/soap", func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		assert.NoError(t, err)
		assert.Len(t, body, int(r.ContentLength))
		if strings.Contains(string(body), "Atlantis") {
			w.WriteHeader(http.StatusInternalServerError)
		}
		s.number(w, r)
	})
	forecast := func(city string) string { return send(envelope("", "forecast", "<city>"+city+"</city>")) }
	oslo, rome := forecast("Oslo"), forecast("Rome")
	assert.NotEqual(t, oslo, rome)
	assert.Equal(t, oslo, send(envelope("<trace>9</trace>", "forecast", "\n  <city>Oslo</city>\n")))
	assert.NotEqual(t, forecast("<a>1,2</a>"), forecast("<a>1</a><a>2</a>"))
	assert.False(t, repeats(func() string { return forecast("Atlantis") }), "a fault")
	assert.NotEqual(t, oslo, send(envelope("<Security>ann</Security>", "forecast", "<city>Oslo</city>")), "credentials")

	send(envelope("", "report", "<city>Oslo</city>"))
	assert.NotEqual(t, oslo, forecast("Oslo"))
	assert.Equal(t, rome, forecast("Rome"))
	assert.False(t, repeats(func() string { return send("not XML") }))
}

func TestAWebService(t *testing.T) {
	s := newSite(t, cachespec.Config{}, weather("webservice", "/soap"))
	checkWeather(t, s, func(body string) string { return s.text(call(body)) })
}

func TestAWebServiceClient(t *testing.T) {
	s := newSite(t, cachespec.Config{})
	server := httptest.NewServer(s.mux)
	defer server.Close()
	require.NoError(t, s.policy.Reload(t.Context(), parse(t, weather("JAXRPCClient", server.URL+"/soap"))))
	client := &http.Client{Transport: s.policy.Transport(server.Client().Transport)}
	send := func(ctx context.Context, body string) string {
		r, err := http.NewRequestWithContext(ctx, http.MethodPost, server.URL+"/soap", strings.NewReader(body))
		require.NoError(t, err)
		original := r.Body
		response, err := client.Do(r)
		require.NoError(t, err)
		defer response.Body.Close()
		assert.Equal(t, original, r.Body, "a RoundTripper leaves the request alone")
		assert.NotEmpty(t, response.Header.Get("Cache-Status"))
		answer, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		return string(answer)
	}
	checkWeather(t, s, func(body string) string { return send(t.Context(), body) })

	forecast := envelope("", "forecast", "<city>Oslo</city>")
	before := send(t.Context(), forecast)
	require.Error(t, s.transactions().Run(t.Context(), func(ctx context.Context) error {
		send(ctx, envelope("", "report", "<city>Oslo</city>"))
		return errors.New("too late to undo the call")
	}))
	assert.NotEqual(t, before, send(t.Context(), forecast))
}
