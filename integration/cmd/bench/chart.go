package main

import (
	"bytes"
	"fmt"
	"html"
)

// bar is a ratio that has a target.
type bar struct {
	work, base    string
	ratio, target float64
}

// drawChart returns an SVG with a bar for each ratio and a tick at its target.
func drawChart(bars []bar) []byte {
	const left, top, row, scale, width = 250, 48, 28, 260, 820
	height := top + row*len(bars) + 28
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
<text x="12" y="26" font-weight="bold">Cost as a multiple of the baseline. Shorter is better; the tick is the target.</text>
<line x1="%[3]d" x2="%[3]d" y1="%d" y2="%d" stroke="#999" stroke-dasharray="3"/>
<text x="%[3]d" y="%[6]d" text-anchor="middle" fill="#666">1x</text>
`, width, height, left+scale, top-6, height-26, height-10)
	for i, b := range bars {
		y, colour := top+row*i, "#3b7ea1"
		if b.ratio > b.target {
			colour = "#c4622d"
		}
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text>
<rect x="%d" y="%d" width="%.0f" height="18" fill="%s"/>
<rect x="%.0f" y="%d" width="2" height="24"/>
<text x="%.0f" y="%d">%.2fx %s</text>
`, left-10, y+14, html.EscapeString(b.work), left, y, b.ratio*scale, colour, left+b.target*scale, y-3,
			left+max(b.ratio, b.target, 1.3)*scale+14, y+14, b.ratio, html.EscapeString(b.base))
	}
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}
