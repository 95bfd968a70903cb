package pgrules

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestQuoting(t *testing.T) {
	assert.Equal(t, `E'it''s \\'`, QuoteText(`it's \`))
	assert.Equal(t, `$body$é\'$body$`, QuoteText(`é\'`))
	assert.Equal(t, `E'\xc3\xa9\x5c\x27a'`, QuoteExact(`é\'a`))
	assert.Equal(t, `$body_$a$body$body_$`, DollarQuote("a$body"))
}
