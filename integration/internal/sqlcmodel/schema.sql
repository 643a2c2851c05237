CREATE TABLE products (id bigserial PRIMARY KEY, name text NOT NULL, price bigint NOT NULL);
