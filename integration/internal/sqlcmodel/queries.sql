-- name: GetProduct :one
SELECT * FROM products WHERE id = $1 LIMIT 1;

-- name: GetProductCached :one
SELECT /* cache=1h */ * FROM products WHERE id = $1 LIMIT 1;

-- name: GetProducts :many
SELECT * FROM products WHERE id = ANY(@ids::bigint[]) ORDER BY id;

-- name: ListProducts :many
SELECT * FROM products WHERE price >= $1 ORDER BY id;

-- name: CreateProduct :one
INSERT INTO products (name, price) VALUES ($1, $2) RETURNING *;

-- name: SetPrice :exec
UPDATE products SET price = $2 WHERE id = $1;

-- name: DeleteProduct :exec
DELETE FROM products WHERE id = $1;
