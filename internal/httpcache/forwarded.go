package httpcache

import (
	"iter"
	"net/http"
	"strings"
)

// targetHeaders are those in which common proxies pass on the scheme, host, port or path prefix that the
// client asked for.
var targetHeaders = []string{
	"X-Forwarded-Proto", "X-Forwarded-Protocol", "X-Forwarded-Scheme", "X-Forwarded-Ssl", "X-Url-Scheme", "X-Scheme",
	"Front-End-Https", "Cloudfront-Forwarded-Proto", "Cf-Visitor", "Fastly-Ssl", "X-Arr-Ssl",
	"X-Forwarded-Host", "X-Original-Host", "X-Forwarded-Port", "X-Forwarded-Prefix",
}

// certificateHeaders are those in which they pass on the client's certificate.
var certificateHeaders = []string{
	"Client-Cert", "X-Forwarded-Client-Cert", "X-Client-Cert", "Ssl-Client-Cert", "X-Ssl-Client-Cert", "Ssl-Client-Subject-Dn",
	"X-Forwarded-Tls-Client-Cert", "X-Forwarded-Tls-Client-Cert-Info", "X-Amzn-Mtls-Clientcert", "X-Amzn-Mtls-Clientcert-Leaf", "X-Arr-Clientcert",
}

// ForwardedTarget yields, as names and values, what a proxy says about the URL that the client asked for.
// Behind a proxy that ends TLS, nothing else tells a request for https from one for http. The client's address
// is left out, since it differs between clients that ask for the same thing.
func ForwardedTarget(header http.Header) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		if !each(header, targetHeaders, yield) {
			return
		}
		for _, value := range header["Forwarded"] {
			for pair := range strings.FieldsFuncSeq(value, func(r rune) bool { return r == ',' || r == ';' }) {
				name, _, _ := strings.Cut(pair, "=")
				name = strings.TrimSpace(name)
				if (strings.EqualFold(name, "proto") || strings.EqualFold(name, "host")) && !yield("Forwarded", pair) {
					return
				}
			}
		}
	}
}

// ForwardedCertificate yields the headers in which a proxy that ends TLS says who the client is.
func ForwardedCertificate(header http.Header) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) { each(header, certificateHeaders, yield) }
}

func each(header http.Header, names []string, yield func(name, value string) bool) bool {
	for _, name := range names {
		for _, value := range header[name] {
			if !yield(name, value) {
				return false
			}
		}
	}
	return true
}
