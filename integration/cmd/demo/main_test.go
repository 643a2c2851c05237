package main

import (
	"errors"
	"regexp"
	"strings"
	"testing"

	"github.com/cachedpgx/cachedpgx/integration/internal/servers"
)

func TestDemo(t *testing.T) {
	t.Setenv("DATABASE_URL", "")
	var out strings.Builder
	if err := errors.Join(demo("../../../examples", &out), servers.CloseAll()); err != nil {
		t.Fatal(err)
	}
	story := regexp.MustCompile(`(?s)"green tea".* miss\n.*hit in L1.*UPDATE.*"black tea".* miss\n.*stopped.*"black tea".*stale hit.*back`)
	if !story.MatchString(out.String()) {
		t.Error(out.String())
	}
}
