package doccheck

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"unicode"
)

// page is what the checks need of one Markdown file.
type page struct {
	goBlocks []block
	links    []link
	anchors  map[string]bool
}

// block is a fenced block of Go, without its common indentation.
type block struct {
	line  int // of the opening fence
	lines []string
}

type link struct {
	line   int
	target string
}

var (
	fenceLine   = regexp.MustCompile("^\\s*(```+|~~~+)\\s*([^`\\s]*)[^`]*$")
	headingLine = regexp.MustCompile(`^#{1,6}\s+(.*)`)
	codeSpan    = regexp.MustCompile("``.+?``|`[^`]+`")
	linkTarget  = regexp.MustCompile(`\]\(\s*<?([^\s)>]+)|^\s*\[[^^\]][^\]]*\]:\s*<?([^\s>]+)|\b(?:src|href)="([^"]+)"`)
	inlineLink  = regexp.MustCompile(`\]\([^)]*\)`)
)

func readPage(path string) (*page, error) {
	lines, err := readLines(path)
	if err != nil {
		return nil, err
	}
	p := &page{anchors: map[string]bool{}}
	for i := 0; i < len(lines); i++ {
		opening := fenceLine.FindStringSubmatch(lines[i])
		if opening == nil {
			p.addProse(i+1, lines[i])
			continue
		}
		body, closed := fencedLines(lines[i+1:], opening[1])
		if !closed {
			return nil, fmt.Errorf("%s:%d: the code block is never closed", path, i+1)
		}
		if language := strings.ToLower(opening[2]); language == "go" || language == "golang" {
			p.goBlocks = append(p.goBlocks, block{line: i + 1, lines: dedent(body)})
		}
		i += len(body) + 1
	}
	return p, nil
}

// fencedLines returns the lines before the one that closes fence.
func fencedLines(lines []string, fence string) (body []string, closed bool) {
	for i, line := range lines {
		if match := fenceLine.FindStringSubmatch(line); match != nil && strings.HasPrefix(match[1], fence) && match[2] == "" {
			return lines[:i], true
		}
	}
	return nil, false
}

func (p *page) addProse(number int, line string) {
	if heading := headingLine.FindStringSubmatch(line); heading != nil {
		p.addAnchor(heading[1])
	}
	for _, match := range linkTarget.FindAllStringSubmatch(codeSpan.ReplaceAllString(line, ""), -1) {
		p.links = append(p.links, link{line: number, target: strings.Join(match[1:], "")})
	}
}

// addAnchor names a heading as GitHub does.
func (p *page) addAnchor(heading string) {
	name := strings.Map(func(r rune) rune {
		switch {
		case r == ' ':
			return '-'
		case r == '-', r == '_', unicode.IsLetter(r), unicode.IsDigit(r):
			return unicode.ToLower(r)
		default:
			return -1
		}
	}, inlineLink.ReplaceAllString(heading, ""))
	unique := name
	for n := 1; p.anchors[unique]; n++ {
		unique = fmt.Sprintf("%s-%d", name, n)
	}
	p.anchors[unique] = true
}

// readLines returns a file's lines without trailing white space.
func readLines(path string) ([]string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var lines []string
	for line := range strings.Lines(string(text)) {
		lines = append(lines, strings.TrimRightFunc(line, unicode.IsSpace))
	}
	return lines, nil
}

// dedent removes the indentation that all the lines with text share.
func dedent(lines []string) []string {
	common, first := "", true
	for _, line := range lines {
		if line == "" {
			continue
		}
		if first {
			common, first = strings.TrimSuffix(line, strings.TrimLeft(line, " \t")), false
		}
		for !strings.HasPrefix(line, common) {
			common = common[:len(common)-1]
		}
	}
	dedented := make([]string, len(lines))
	for i, line := range lines {
		dedented[i] = strings.TrimPrefix(line, common)
	}
	return dedented
}
