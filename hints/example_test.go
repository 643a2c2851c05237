package hints_test

import (
	"fmt"
	"time"

	"github.com/cachedpgx/cachedpgx/hints"
)

func ExampleParse() {
	options, err := hints.Parse(`SELECT /* cache=5m failsafe */ name FROM products`)
	fmt.Println(options.TTL, options.FailSafe == hints.On, err)

	_, err = hints.Parse(`SELECT /* cache=5m failsaef */ name FROM products`)
	fmt.Println(err)
	// Output:
	// 5m0s true <nil>
	// bad cache hint: unknown word "failsaef" (did you mean "failsafe"?)
}

func ExampleOptions_Over() {
	defaults := hints.Options{TTL: time.Minute, FailSafe: 2 * time.Hour, Eager: 0.9}
	fmt.Println(hints.Options{TTL: 5 * time.Minute, Eager: hints.Off}.Over(defaults))
	// Output: cache:5m failsafe:2h eager:off
}
