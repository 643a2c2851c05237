//go:build !go1.27

package result

// wireCursor is needed only where database/sql lets a driver scan.
type wireCursor struct{}
